//! Puts the client's lasting tags on its request, and stores those that the rules set.

use super::Transaction;
use super::view::Tag;
use crate::expr::EvalError;
use crate::facts::Facts;
use crate::facts::missing::Missing;
use crate::rule::{Rule, TagScope};
use crate::state::{LastingTag, TagOwner};
use crate::time::Timestamp;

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
        for owner in [TagOwner::Address(self.client.network)].into_iter().chain(request.session.map(session_owner)) {
            self.state.lasting_tags(rule_set.domain, owner, request.time, |tag| add(&tag.name, None));
        }
        request.given_tags.iter().for_each(|name| add(name, None));
        if let Some(missing) = request.missing.first(|| &[Missing::Session]) {
            rule_set.session_tags.iter().for_each(|name| add(name, Some(EvalError::NotLogged(missing))));
        }
    }

    /// Stores the tags of a rule that has matched, if they have a duration.
    pub(super) fn store_lasting_tags(&mut self, rule: &Rule, facts: &Facts<'_>, now: Timestamp) {
        let Some(tagging) = rule.action.lasting_tags() else { return };
        let (domain, network) = (self.client.domain, self.client.network);
        let owner = match (tagging.scope, facts.request.session.or(facts.request.new_session)) {
            (TagScope::Address, _) => TagOwner::Address(network),
            (TagScope::Session, Some(id)) => session_owner(id),
            // The address is no substitute, because all who share it would count as signed in.
            (TagScope::Session, None) => return,
        };
        self.has_tagged_session |= tagging.scope == TagScope::Session;
        for name in tagging.names.iter().cloned() {
            let until = now + tagging.duration;
            self.state.set_lasting_tag(LastingTag {
                domain,
                owner,
                name,
                network,
                since: now,
                until,
                rule_id: rule.id,
            });
        }
    }

    /// The id of the session that the origin's response is to start, if the client has none and a rule needs one.
    pub fn session_to_start(&self, facts: &Facts<'_>) -> Option<u128> {
        // A static file starts none unless it has to, since a cookie would keep it out of caches.
        facts
            .request
            .new_session
            .filter(|_| self.has_tagged_session || self.rule_set.starts_sessions && !facts.is_static())
    }
}
