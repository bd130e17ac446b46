//! What is wrong with this node, whether its configuration is valid, and whether it is ready or stopping.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::Mutex;
use strum::{EnumMessage, IntoStaticStr, VariantArray};

use crate::document::printable;

/// A cause of a degraded node. Its name is the metric's label, and its message is what health and the console say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, EnumMessage, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Fault {
    #[strum(message = "Redis cannot be reached")]
    RedisUnreachable,
    #[strum(message = "Redis does not accept the user name and password")]
    RedisLogin,
    #[strum(message = "the ACL of Redis does not allow a command or a key that celwall needs")]
    RedisAcl,
    #[strum(message = "Redis is a cluster that redirects to another server, which `store` must name instead")]
    RedisMoved,
    #[strum(message = "Redis answers with an error")]
    RedisError,
    #[strum(message = "Redis is full")]
    RedisFull,
    #[strum(message = "the fleet's rules cannot be synced from Redis")]
    RulesOutOfSync,
    #[strum(message = "some of the fleet's rules do not compile on this node")]
    RulesBroken,
    #[strum(message = "a list has never been downloaded")]
    ListMissing,
    #[strum(message = "penalties, lasting tags and domain records cannot be saved in the data directory")]
    StateUnsaved,
    #[strum(message = "a downloaded list cannot be saved in the data directory")]
    ListUnsaved,
    #[strum(message = "the ACME account or a certificate cannot be saved in the data directory")]
    AcmeUnsaved,
    #[strum(message = "events cannot be saved in the data directory, so the console lacks the latest")]
    EventsUnsaved,
}

impl Fault {
    pub fn message(self) -> &'static str {
        self.get_message().unwrap_or_default()
    }

    /// Whether nothing can be exchanged with Redis. A full Redis can still be read.
    fn is_redis_down(self) -> bool {
        self < Self::RedisFull
    }
}

/// The node's health, as the background threads last found it. The control plane, `/healthz` and the console read it,
/// and each scrape copies it into gauges. A node that is in no fleet always counts as connected and in sync.
#[derive(Default)]
pub struct NodeStatus {
    /// Each current fault, with the error that showed it.
    faults: Mutex<BTreeMap<Fault, String>>,
    config_rejected: AtomicBool,
    broken_rules: AtomicUsize,
    stopping: AtomicBool,
    lacks_fleet_rules: AtomicBool,
    has_had_lists: AtomicBool,
    /// Each with whether its download was empty.
    lists_without_copy: Mutex<BTreeMap<String, bool>>,
}

impl NodeStatus {
    /// Sets the fault if there is an `error`, and clears it otherwise. It gives whether the fault has begun or ended.
    pub fn report(&self, fault: Fault, error: Option<impl Display>) -> bool {
        match error {
            Some(error) => self.faults.lock().insert(fault, printable(&error.to_string())).is_none(),
            None => self.faults.lock().remove(&fault).is_some(),
        }
    }

    pub fn has(&self, fault: Fault) -> bool {
        self.faults.lock().contains_key(&fault)
    }

    /// This is true from the signal to stop on, even while connections are still accepted.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    pub fn set_stopping(&self) {
        self.stopping.store(true, SeqCst);
    }

    /// This is false while the configuration's files hold an edit that a reload refused.
    pub fn is_config_valid(&self) -> bool {
        !self.config_rejected.load(SeqCst)
    }

    pub fn set_config_valid(&self, is_valid: bool) {
        self.config_rejected.store(!is_valid, SeqCst);
    }

    pub fn is_redis_up(&self) -> bool {
        self.redis_outage().is_none()
    }

    /// Why Redis cannot be used, if it cannot.
    pub fn redis_outage(&self) -> Option<Fault> {
        self.faults.lock().keys().copied().find(|fault| fault.is_redis_down())
    }

    /// Whether this node's counts reach the others.
    pub fn is_sharing_counts(&self) -> bool {
        self.is_redis_up() && !self.has(Fault::RedisFull)
    }

    pub fn set_redis_up(&self) {
        self.faults.lock().retain(|fault, _| !fault.is_redis_down());
    }

    pub fn set_redis_down(&self, fault: Fault, error: impl Display) {
        let mut faults = self.faults.lock();
        faults.retain(|fault, _| !fault.is_redis_down() && *fault != Fault::RedisFull);
        faults.insert(fault, printable(&error.to_string()));
    }

    /// How many of the fleet's rules do not compile with this node's configuration.
    pub fn broken_rules(&self) -> usize {
        self.broken_rules.load(SeqCst)
    }

    pub fn set_broken_rules(&self, count: usize) {
        self.broken_rules.store(count, SeqCst);
        self.report(Fault::RulesBroken, (count > 0).then(|| format!("{count} in all")));
    }

    /// This is true in a fleet until the node has read the fleet's rules, unless it started with a copy of them.
    pub fn lacks_fleet_rules(&self) -> bool {
        self.lacks_fleet_rules.load(SeqCst)
    }

    pub fn set_lacks_fleet_rules(&self, lacks_them: bool) {
        self.lacks_fleet_rules.store(lacks_them, SeqCst);
    }

    /// Names the downloaded lists that have no copy.
    pub fn set_missing_lists(&self, names: &[&str]) {
        self.update_missing_lists(|lists| {
            *lists = names.iter().map(|&name| (name.into(), lists.get(name) == Some(&true))).collect();
        });
    }

    /// Notes whether a list has no copy only because its publisher has no entries.
    pub fn set_list_empty(&self, name: &str, is_empty: bool) {
        self.update_missing_lists(|lists| lists.get_mut(name).into_iter().for_each(|known| *known = is_empty));
    }

    /// A list that a reload adds does not end readiness, or one edit would take every node out of service.
    fn update_missing_lists(&self, update: impl FnOnce(&mut BTreeMap<String, bool>)) {
        let mut lists = self.lists_without_copy.lock();
        update(&mut lists);
        let names: Vec<_> = lists.iter().filter(|(_, is_empty)| !**is_empty).map(|(name, _)| &**name).collect();
        self.has_had_lists.fetch_or(names.is_empty(), SeqCst);
        self.report(Fault::ListMissing, (!names.is_empty()).then(|| names.join(", ")));
    }

    /// Why the node should get no traffic yet, if it should not.
    pub fn unready_reason(&self) -> Option<String> {
        let rules = self.lacks_fleet_rules().then_some("the fleet's rules");
        let lists = (!self.has_had_lists.load(SeqCst)).then_some("its downloaded lists");
        let lacking: Vec<_> = rules.into_iter().chain(lists).collect();
        let cause = self.degraded_reason().map(|reason| format!(": {reason}")).unwrap_or_default();
        (!lacking.is_empty()).then(|| format!("this node does not have {} yet{cause}", lacking.join(" and ")))
    }

    /// The current faults, without those that only follow from another.
    pub fn causes(&self) -> BTreeMap<Fault, String> {
        let mut faults = self.faults.lock().clone();
        if faults.keys().any(|fault| fault.is_redis_down()) {
            faults.remove(&Fault::RulesOutOfSync);
        }
        faults
    }

    /// Why the node is degraded, if it is. A refused edit does not count, because the earlier rules stay in force.
    pub fn degraded_reason(&self) -> Option<String> {
        let reasons: Vec<_> =
            self.causes().iter().map(|(fault, error)| format!("{} ({error})", fault.message())).collect();
        (!reasons.is_empty()).then(|| reasons.join("; "))
    }
}
