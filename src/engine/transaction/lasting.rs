//! Puts the client's lasting tags on its request, and stores those that the rules set.

use std::time::Duration;

use super::Transaction;
use super::view::Tag;
use crate::expr::{EvalError, Phase};
use crate::facts::Facts;
use crate::facts::missing::Missing;
use crate::rule::{Rule, TagScope};
use crate::state::{LastingTag, Rate, TagOwner};
use crate::util::time::Timestamp;

/// How often an address may tag a new session and have that saved at once. Further ones are saved when they are used.
const NEW_SESSIONS: Rate = Rate { interval: Duration::from_secs(600), requests: 200 };
/// The id of the counters for that. The other limiters' ids are hashes.
const NEW_SESSIONS_ID: u64 = 1;

/// Whether a rule has left a tag on the session that the response would start or renew.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NewSession {
    Untagged,
    Tagged { is_deferred: bool },
}

fn session_owner(id: u128) -> TagOwner {
    TagOwner::Session(id.to_be_bytes())
}

impl Transaction<'_> {
    /// Adds the tags that earlier requests have left, and those that a test gives. One that no rule names is left out.
    pub(super) fn add_earlier_tags(&mut self, facts: &Facts<'_>) {
        let (rule_set, request) = (self.rule_set, facts.request);
        if rule_set.tag_names.is_empty() {
            return;
        }
        let mut add = |name: &str, error| {
            if let Some((name, &is_user_defined)) = rule_set.tag_names.get_key_value(name) {
                self.tags.push(Tag { is_user_defined, error, ..Tag::built_in(name) });
            }
        };
        let sessions = [request.session, request.handover].into_iter().flatten().map(session_owner);
        let owners = [TagOwner::Address(self.client.network)].into_iter().chain(sessions);
        for owner in owners.filter(|_| rule_set.reads_lasting_tags) {
            self.state.lasting_tags(rule_set.domain, owner, request.time, |tag| add(&tag.name, None));
        }
        request.given_tags.iter().for_each(|name| add(name, None));
        if let Some(missing) = request.missing.first(|| &[Missing::Session]) {
            rule_set.session_tags.iter().for_each(|name| add(name, Some(EvalError::NotLogged(missing))));
        }
    }

    /// Joins the tags that a cross-site request has earned with those of the browser's session, under a new id.
    pub(super) fn accept_handover(&mut self, facts: &Facts<'_>) {
        let request = facts.request;
        let (Some(handover), Some(id)) = (request.handover, request.new_session) else { return };
        let mut tags = Vec::new();
        for owner in request.session.into_iter().chain([handover]).map(session_owner) {
            self.state.lasting_tags(self.client.domain, owner, request.time, |tag| tags.push(tag.clone()));
        }
        // Of two tags with one name, the one that is stored last stays.
        tags.sort_by_key(|tag| tag.until);
        self.renew_session(session_owner(id), tags, request.time);
    }

    /// Stores the tags of a rule that has matched, if they have a duration.
    pub(super) fn store_lasting_tags(&mut self, rule: &Rule, facts: &Facts<'_>, now: Timestamp) {
        let Some(tagging) = rule.action.lasting_tags() else { return };
        let (domain, network) = (self.client.domain, self.client.network);
        let (owner, is_deferred) = match tagging.scope {
            TagScope::Address => (TagOwner::Address(network), false),
            TagScope::Session => match self.session_to_tag(rule, facts, now) {
                Some(found) => found,
                // The address is no substitute, because all who share it would count as signed in.
                None => return,
            },
        };
        let (until, rule_id) = (now + tagging.duration, rule.id);
        for name in tagging.names.iter().cloned() {
            let tag = LastingTag { domain, owner, name, network, since: now, until, rule_id };
            self.state.set_lasting_tag(tag, is_deferred);
        }
    }

    /// Gives the session that is to get the rule's tags, and whether saving them waits until its cookie comes back.
    ///
    /// A session that the origin's response gives a new tag, as at a sign-in, gets a new id and takes its tags along.
    /// Whoever has a copy of the old cookie then does not gain the tag.
    fn session_to_tag(&mut self, rule: &Rule, facts: &Facts<'_>, now: Timestamp) -> Option<(TagOwner, bool)> {
        let owner = session_owner(facts.request.new_session?);
        if let NewSession::Tagged { is_deferred } = self.new_session {
            return Some((owner, is_deferred));
        }
        let mut earlier_tags = Vec::new();
        if let Some(current) = facts.request.session.map(session_owner) {
            if rule.phase == Phase::Access {
                return Some((current, false));
            }
            self.state.lasting_tags(self.client.domain, current, now, |tag| earlier_tags.push(tag.clone()));
            if rule.action.tags().iter().all(|name| earlier_tags.iter().any(|tag| tag.name == *name)) {
                return Some((current, false));
            }
        }
        Some((owner, self.renew_session(owner, earlier_tags, now)))
    }

    /// Starts the session `owner` with these tags, and tells whether saving them waits until its cookie comes back.
    fn renew_session(&mut self, owner: TagOwner, earlier_tags: Vec<LastingTag>, now: Timestamp) -> bool {
        // A client that keeps no cookies starts a session with each request, and those would fill the store.
        let started = self.state.count(self.client.counter(NEW_SESSIONS_ID), NEW_SESSIONS, now);
        let is_deferred = started > NEW_SESSIONS.requests.into();
        self.new_session = NewSession::Tagged { is_deferred };
        for tag in earlier_tags {
            self.state.set_lasting_tag(LastingTag { owner, since: now, ..tag }, is_deferred);
        }
        is_deferred
    }

    /// The id of the session cookie that the origin's response is to set, if any.
    pub fn session_to_start(&self, facts: &Facts<'_>) -> Option<u128> {
        // A static file starts none unless it has to, since a cookie would keep it out of caches.
        let needs_one = || {
            self.rule_set.starts_sessions
                && facts.request.session.is_none()
                && !facts.is_static()
                && !facts.may_hide_session()
        };
        facts.request.new_session.filter(|_| self.new_session != NewSession::Untagged || needs_one())
    }
}
