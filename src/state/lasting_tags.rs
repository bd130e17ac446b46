//! The tags that rules have left on an address or a session for some time.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Client, State};
use crate::util::table::{AnyTable, Expiring};
use crate::util::time::{Micros, Timestamp};

/// The longest name that a lasting tag may have, in bytes.
pub const MAX_TAG_LENGTH: usize = 100;
/// How many tags one address or session keeps. A further one takes the place of the one that ends first.
const MAX_TAGS_PER_OWNER: usize = 64;
/// A tag that is set on every request is saved and sent again only when it has gained this fraction of its duration.
const UPDATES_PER_DURATION: u32 = 100;

/// What a lasting tag stays on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum TagOwner {
    /// An IPv4 address or an IPv6 network.
    Address(IpAddr),
    Session([u8; 16]),
}

/// A lasting tag with its owner, as it is listed, saved and sent to the fleet. An `until` of zero deletes it.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct LastingTag {
    pub domain: u32,
    pub owner: TagOwner,
    pub name: Arc<str>,
    /// The client's network when the tag was last set. Clearing that network clears a session's tags too.
    pub network: IpAddr,
    #[serde(with = "Micros")]
    pub since: Timestamp,
    #[serde(with = "Micros")]
    pub until: Timestamp,
    pub rule_id: u64,
}

impl LastingTag {
    /// As the `scope` of a `tag` action names it.
    pub fn scope(&self) -> &'static str {
        if matches!(self.owner, TagOwner::Session(_)) { "session" } else { "ip" }
    }

    fn client(&self) -> Client {
        Client { domain: self.domain, network: self.network, enforced: true }
    }
}

/// The tags of one address or session.
#[derive(Default)]
pub(super) struct OwnedTags {
    /// Each tag, with the `until` that the store and the fleet were last told of.
    tags: Vec<(LastingTag, Timestamp)>,
    /// The owner's requests since it was first tagged. A full table evicts the owners with the fewest.
    hits: u8,
}

impl Expiring for OwnedTags {
    const HEAP_BYTES_PER_WEIGHT: usize = 160;

    fn heap_bytes(&self) -> usize {
        let names: usize = self.tags.iter().map(|(tag, _)| tag.name.len()).sum();
        self.tags.capacity() * size_of::<(LastingTag, Timestamp)>() + names
    }

    fn priority(&self, now: Timestamp) -> Option<u8> {
        self.tags.iter().any(|(tag, _)| now < tag.until).then_some(self.hits)
    }
}

impl OwnedTags {
    /// Adds the tag or makes it last longer, and gives its entry. It never shortens one.
    fn insert(&mut self, tag: LastingTag, now: Timestamp) -> &mut (LastingTag, Timestamp) {
        self.tags.retain(|(known, _)| now < known.until);
        let known = self.tags.iter().position(|(known, _)| known.name == tag.name);
        if let Some(at) = known {
            if tag.until > self.tags[at].0.until {
                self.tags[at].0 = tag;
            }
            return &mut self.tags[at];
        }
        if self.tags.len() == MAX_TAGS_PER_OWNER {
            self.tags.sort_by_key(|(known, _)| std::cmp::Reverse(known.until));
            self.tags.pop();
        }
        self.tags.reserve_exact(1);
        let at = self.tags.len();
        self.tags.push((tag, Timestamp(0)));
        &mut self.tags[at]
    }
}

impl State {
    /// Calls `visit` with each tag that the owner has now.
    pub fn lasting_tags(&self, domain: u32, owner: TagOwner, now: Timestamp, mut visit: impl FnMut(&LastingTag)) {
        if self.tags.entries() > 0 {
            self.tags.with_entry(&(domain, owner), |owned| {
                owned.hits = owned.hits.saturating_add(1);
                for (tag, published) in owned.tags.iter_mut().filter(|(tag, _)| now < tag.until) {
                    if *published == Timestamp(0) && self.publish_tag(tag) {
                        *published = tag.until;
                    }
                    visit(tag);
                }
            });
        }
    }

    /// Sets a tag that starts at `tag.since`, which is now. If `is_deferred`, it is published only when it is first read.
    pub fn set_lasting_tag(&self, mut tag: LastingTag, is_deferred: bool) {
        let (now, duration) = (tag.since, tag.until.since(tag.since));
        // The lift may have come from a node whose clock runs ahead.
        tag.since = now.max(Timestamp(self.lifted_at(tag.client()).0 + 1));
        self.tags.upsert((tag.domain, tag.owner), now, OwnedTags::default, |owned| {
            let (tag, published) = owned.insert(tag, now);
            if !is_deferred && tag.until > *published + duration / UPDATES_PER_DURATION && self.publish_tag(tag) {
                *published = tag.until;
            }
        });
    }

    /// Queues the tag for the store and the fleet. It gives false if a queue is full.
    fn publish_tag(&self, tag: &LastingTag) -> bool {
        self.unsaved_tags.push(tag.clone()) & self.outbox.as_ref().is_none_or(|outbox| outbox.tags.push(tag.clone()))
    }

    /// Merges the fleet's version of a tag, unless its client has been cleared since it was set.
    pub fn merge_tag(&self, remote: LastingTag, now: Timestamp) {
        let key = (remote.domain, remote.owner);
        let is_changed = if remote.until == Timestamp(0) {
            let delete = |owned: &mut OwnedTags| {
                owned.tags.extract_if(.., |(tag, _)| tag.name == remote.name && tag.since <= remote.since).count() > 0
            };
            self.tags.with_entry(&key, delete) == Some(true)
        } else {
            now < remote.until && remote.since > self.lifted_at(remote.client()) && self.restore_tag(&remote, now)
        };
        if is_changed {
            self.unsaved_tags.push(remote);
        }
    }

    /// Takes in a tag that has been published already. It gives whether this node knew of no such version.
    pub fn restore_tag(&self, tag: &LastingTag, now: Timestamp) -> bool {
        self.tags.upsert((tag.domain, tag.owner), now, OwnedTags::default, |owned| {
            let (_, published) = owned.insert(tag.clone(), now);
            std::mem::replace(published, tag.until.max(*published)) < tag.until
        })
    }

    /// Deletes the tags that these clients were given up to the time that `cutoff` names, on every node.
    pub(super) fn clear_tags(&self, clients: &[Client], cutoff: impl Fn(Client) -> Timestamp) {
        let cutoffs: HashMap<_, _> =
            clients.iter().map(|client| ((client.domain, client.network), cutoff(*client))).collect();
        self.tags.retain(|_, owned| {
            let is_cleared = |(tag, _): &mut (LastingTag, _)| {
                cutoffs.get(&(tag.domain, tag.network)).is_some_and(|cutoff| tag.since <= *cutoff)
            };
            for (tag, _) in owned.tags.extract_if(.., is_cleared) {
                self.publish_tag(&LastingTag { until: Timestamp(0), ..tag });
            }
            !owned.tags.is_empty()
        });
    }

    /// Keeps each tag's remaining time when the clock is set back, as for penalties.
    pub(super) fn shift_tags_back(&self, step: Duration, now: Timestamp) {
        self.tags.retain(|_, owned| {
            for (tag, published) in owned.tags.iter_mut().filter(|(tag, _)| !self.is_replicated() || tag.since > now) {
                tag.until.0 = tag.until.0.saturating_sub(step.as_micros() as u64);
                *published = tag.until;
                self.unsaved_tags.push(tag.clone());
            }
            true
        });
    }

    /// Gives the tags that have not ended and that `is_wanted` accepts.
    pub fn find_lasting_tags(&self, now: Timestamp, is_wanted: impl Fn(&LastingTag) -> bool) -> Vec<LastingTag> {
        let mut found = Vec::new();
        self.tags.select(|_, owned| {
            let tags = owned.tags.iter().map(|(tag, _)| tag);
            found.extend(tags.filter(|tag| now < tag.until && is_wanted(tag)).cloned());
            None::<()>
        });
        found
    }

    pub fn take_unsaved_tags(&self) -> Vec<LastingTag> {
        self.unsaved_tags.take(usize::MAX)
    }

    pub fn take_unsent_tags(&self, max: usize) -> Vec<LastingTag> {
        self.outbox.iter().flat_map(|outbox| outbox.tags.take(max)).collect()
    }

    /// About how many tags fit in memory. The store and Redis keep no more.
    pub fn max_lasting_tags(&self) -> usize {
        self.tags.capacity()
    }
}
