//! One domain's rules, sorted and indexed so that they are cheap to run.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::index::Available;
use super::phase_rules::{PhaseRules, RuleEntry, Stage};
use super::rate_limiter::{self, RateLimiter};
use super::shared_index::{Indexed, SharedIndex};
use crate::expr::{Condition, Limiter, Needs, Phase};
use crate::facts::Facts;
use crate::facts::args::ArgNeeds;
use crate::facts::body::FieldNeeds;
use crate::facts::predefined::{FLOOD_MODE, PREDEFINED_TAGS, PredefinedTag, TagSource};
use crate::rule::tags::PENALTY;
use crate::rule::{ActionKind, Exemption, Rule, TagScope};
use crate::state::{Client, FloodRequest, Rate};
use crate::util::address;

/// A domain's `status` setting: whether its rules run, and whether their verdicts are enforced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Active,
    /// Decide and log, and enforce nothing.
    Monitor,
    /// Run no rules.
    Bypass,
}

impl Status {
    pub const NAMED: [(&str, Self); 3] =
        [("active", Self::Active), ("monitor", Self::Monitor), ("bypass", Self::Bypass)];

    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }
}

/// One domain's enabled rules. It never changes: an edit builds a new one, and a request keeps the one it started with.
///
/// The `needs_` fields tell the proxy what any rule reads, so that it can skip the work of gathering the rest.
pub struct RuleSet {
    pub(super) domain: u32,
    enforced: bool,
    ipv6_prefix: u8,
    pub(super) phases: [PhaseRules; 3],
    /// Every `limit_rate` call in every rule, and the index that finds those whose filters a request may pass.
    pub(super) limiters: Vec<RateLimiter>,
    pub(super) limiter_index: SharedIndex,
    /// The distinct windows of `session.rate`, each with the id of its counter.
    pub(super) rates: Vec<(Rate, u64)>,
    /// These two are consulted before a rule's turn, to learn whether a body has to be buffered.
    pub(super) request_body_readers: PhaseRules,
    pub(super) response_body_readers: PhaseRules,
    redacts: bool,
    /// The firewall rules alone, which are consulted before any inspection.
    pub(super) firewall: PhaseRules,
    pub(super) reads_penalty: bool,
    /// The predefined tags that some rule reads, with the content tags kept apart. No other is computed.
    pub(super) predefined: Vec<&'static PredefinedTag>,
    pub(super) content_tags: Vec<&'static PredefinedTag>,
    /// The arguments that any rule or exemption reads, and whether an exemption does.
    arg_needs: Option<Arc<ArgNeeds>>,
    exemptions_read_args: bool,
    /// Each tag that a rule reads or makes last, and whether it is user-defined.
    pub(super) tag_names: HashMap<Arc<str>, bool>,
    /// False if only the rules of flood mode read tags, which saves every request a lookup.
    pub(super) reads_lasting_tags: bool,
    /// The tags that rules leave on sessions.
    pub(super) session_tags: Vec<Arc<str>>,
    /// Whether every client is given a session cookie, and not only one that a rule leaves a tag on.
    pub(super) starts_sessions: bool,
    pub(super) counts_sessions: bool,
    pub(super) counts_challenges: bool,
    pub(super) exemptions: Vec<Arc<Exemption>>,
    /// Whether an exemption's `when` reads a tag that rules set.
    pub(super) exemptions_read_rule_tags: bool,
    /// Whether any rule runs after the access phase, or counts responses.
    pub needs_response: bool,
    /// This and `needs_pass` leave out the rules of flood mode, which need both only for a request in flood mode.
    pub needs_known_bot: bool,
    pub needs_session_cookie: bool,
    /// Whether sessions are told apart by more than `session.request_counter`, which can go by the address.
    pub needs_session_id: bool,
    pub needs_invalid_cookie: bool,
    /// The tags whose published lists a policy reads.
    pub published_lists: Vec<&'static str>,
    pub needs_pass: bool,
    pub needs_origin_ip: bool,
}

fn tag_names<'a>(entries: &[RuleEntry], conditions: impl Iterator<Item = &'a Condition>) -> HashMap<Arc<str>, bool> {
    let read = conditions.flat_map(|condition| &condition.needs.tags).map(|read| read.tag.as_str());
    let mut names: HashMap<Arc<str>, _> = read
        .collect::<HashSet<_>>()
        .into_iter()
        .map(|name| (name.into(), PredefinedTag::named(name).is_none()))
        .collect();
    for rule in entries.iter().map(|entry| &entry.rule) {
        if rule.is_built_in || rule.action.lasting_tags().is_some() {
            names.extend(rule.action.tags().iter().map(|name| (name.clone(), !rule.is_built_in)));
        }
    }
    names
}

fn arg_needs<'a>(conditions: impl Iterator<Item = &'a Condition>) -> Option<Arc<ArgNeeds>> {
    let mut all = None::<ArgNeeds>;
    for needs in conditions.filter_map(|condition| condition.needs.args.as_ref()) {
        all.get_or_insert_default().add(needs);
    }
    all.map(Arc::new)
}

impl RuleSet {
    pub fn new(
        domain: u32,
        status: Status,
        ipv6_prefix: u8,
        rules: &[Arc<Rule>],
        exemptions: &[Arc<Exemption>],
    ) -> Self {
        Self::indexed_by(Available::Everything, domain, status, ipv6_prefix, rules, exemptions)
    }

    /// With `Available::Nothing` every rule is evaluated for every request, which a test compares the index with.
    pub(super) fn indexed_by(
        available: Available,
        domain: u32,
        status: Status,
        ipv6_prefix: u8,
        rules: &[Arc<Rule>],
        exemptions: &[Arc<Exemption>],
    ) -> Self {
        let mut all = Vec::with_capacity(rules.len());
        // Those that are not plain. Only they add to what the rule set needs.
        let mut entries = Vec::new();
        let mut limiters = Vec::new();
        let mut windows = BTreeSet::new();
        for rule in rules.iter().filter(|rule| rule.enabled && status != Status::Bypass) {
            let entry = RuleEntry::new(rule, limiters.len());
            if !rule.is_plain {
                let needs = &rule.condition.needs;
                limiters.extend((0..needs.limiters.len()).map(|index| RateLimiter::new(domain, entry.clone(), index)));
                windows.extend(&needs.rates);
                entries.push(entry.clone());
            }
            all.push(entry);
        }
        let has_rules = !all.is_empty();
        let whens = || exemptions.iter().filter_map(|exemption| exemption.when.as_deref()).filter(|_| has_rules);
        windows.extend(whens().flat_map(|when| &when.needs.rates));
        let conditions = || entries.iter().map(|entry| &*entry.rule.condition).chain(whens());
        let sets_flood_tag = entries.iter().flat_map(|entry| entry.rule.action.tags()).any(|tag| &**tag == FLOOD_MODE);
        let always_run =
            || entries.iter().map(|entry| &entry.rule).filter(|rule| !rule.is_for_floods || sets_flood_tag);
        let needs = |test: &dyn Fn(&Needs) -> bool| {
            always_run().map(|rule| &*rule.condition).chain(whens()).any(|condition| test(&condition.needs))
        };
        let read: HashSet<_> =
            conditions().flat_map(|condition| &condition.needs.predefined).map(|tag| tag.name).collect();
        let (content_tags, predefined) =
            PREDEFINED_TAGS.iter().filter(|tag| read.contains(tag.name)).partition(|tag| tag.is_about_content());
        let reads_rule_tags = |when: &Condition| {
            let is_built_in = |name: &str| name == PENALTY || PredefinedTag::named(name).is_some();
            when.needs.computed_tags || when.needs.tags.iter().any(|read| read.user_defined || !is_built_in(&read.tag))
        };
        let any = |test: fn(&Rule) -> bool| always_run().any(|rule| test(rule));
        let rate = |interval| {
            let thresholds = conditions().filter_map(|condition| condition.rate_threshold(interval));
            let rate = Rate { interval, requests: thresholds.min().unwrap_or(0) };
            (rate, rate_limiter::session_rate_id(domain, interval))
        };
        let select =
            |belongs: &dyn Fn(&Rule) -> bool| entries.iter().filter(|entry| belongs(&entry.rule)).cloned().collect();
        let lookahead =
            |belongs: fn(&Rule) -> bool| PhaseRules::new(select(&belongs), available.min(Available::RequestHead));
        let firewall = all.iter().filter(|entry| entry.stage == Stage::Firewall).cloned().collect();
        all.retain(|entry| entry.rule.is_plain || entry.rule.phase == Phase::Access);
        let later = |phase| select(&|rule| rule.phase == phase);
        let phases = [all, later(Phase::HeaderFilter), later(Phase::BodyFilter)];
        let limiter_items = limiters.iter().map(|limiter| (&*limiter.entry.rule, Indexed::Limiter(limiter.index)));
        let lasting = || entries.iter().filter_map(|entry| entry.rule.action.lasting_tags());
        let session_tags: Vec<_> = lasting()
            .filter(|tagging| tagging.scope == TagScope::Session)
            .flat_map(|tagging| tagging.names.clone())
            .collect();
        let (counts_sessions, reads_session_id) =
            (needs(&|needs| needs.session_counter), needs(&|needs| needs.session_id));
        let needs_session_id = reads_session_id || !session_tags.is_empty();
        let needs_invalid_cookie =
            needs(&|needs| needs.predefined.iter().any(|tag| tag.source == TagSource::InvalidCookie));
        Self {
            arg_needs: arg_needs(conditions()),
            exemptions_read_args: whens().any(|when| when.needs.args.is_some()),
            tag_names: tag_names(&entries, conditions()),
            reads_lasting_tags: needs(&|needs| !needs.tags.is_empty()) || any(|rule| !rule.action.tags().is_empty()),
            session_tags,
            starts_sessions: counts_sessions || reads_session_id,
            counts_sessions,
            counts_challenges: needs(&|needs| needs.challenge_counts),
            published_lists: entries.iter().flat_map(|entry| entry.rule.published_lists()).collect(),
            domain,
            enforced: status == Status::Active,
            ipv6_prefix,
            phases: phases.map(|entries| PhaseRules::new(entries, available)),
            limiter_index: SharedIndex::new(limiter_items, available),
            limiters,
            rates: windows.into_iter().map(rate).collect(),
            request_body_readers: lookahead(|rule| {
                rule.condition.needs.request_body || rule.condition.needs.reads_content_tags()
            }),
            response_body_readers: lookahead(|rule| rule.condition.needs.response_body),
            redacts: entries.iter().any(|entry| entry.rule.action.kind() == ActionKind::Redact),
            firewall: PhaseRules::new(firewall, available),
            reads_penalty: any(|rule| rule.reads_penalty())
                || whens().any(|when| when.needs.tags.iter().any(|read| read.tag == PENALTY)),
            predefined,
            content_tags,
            exemptions: exemptions.to_vec(),
            exemptions_read_rule_tags: whens().any(reads_rule_tags),
            needs_response: any(|rule| {
                rule.phase != Phase::Access || rule.condition.needs.limiters.iter().any(Limiter::reads_response)
            }),
            needs_known_bot: needs(&|needs| needs.known_bot),
            needs_session_cookie: counts_sessions || needs_session_id || needs_invalid_cookie,
            needs_session_id,
            needs_invalid_cookie,
            needs_pass: needs(&|needs| needs.pass) || any(|rule| rule.action.challenge().is_some()),
            needs_origin_ip: needs(&|needs| needs.origin_ip),
        }
    }

    /// False for a domain whose status is `monitor` or `bypass`.
    pub fn is_enforced(&self) -> bool {
        self.enforced
    }

    /// The client as this domain counts it.
    pub fn client(&self, ip: IpAddr) -> Client {
        Client { domain: self.domain, network: address::network(ip, self.ipv6_prefix), enforced: self.enforced }
    }

    /// Describes a request for flood mode, which looks at it before any rule does.
    pub fn flood_request(&self, facts: &Facts<'_>) -> FloodRequest {
        let request = facts.request;
        FloodRequest {
            client: self.client(request.client),
            time: request.time,
            has_exact_time: true,
            is_static: facts.is_static() || facts.head.method == http::Method::GET && facts.is_for_asset(),
            is_api_path: request.is_api_path,
            skips_challenges: request.skips_challenges,
        }
    }

    /// What to find out about a body's fields. `rules_read_args` is false if no rule's result for this request can
    /// depend on its arguments.
    pub fn field_needs(&self, rules_read_args: bool) -> FieldNeeds {
        FieldNeeds {
            attacks: self.content_tags.iter().filter_map(|tag| tag.attack()).collect(),
            reads_uninspected: self.content_tags.iter().any(|tag| tag.source == TagSource::Uninspected),
            args: self.arg_needs.as_ref().filter(|_| rules_read_args || self.exemptions_read_args).cloned(),
        }
    }

    /// Whether having one of these tags could spare a client a refusal, or grant it something.
    pub(super) fn may_benefit_client(&self, tags: &[Arc<str>]) -> bool {
        let mut tags = tags.to_vec();
        let mut next = 0;
        while let Some(tag) = tags.get(next).cloned() {
            next += 1;
            let mut whens = self.exemptions.iter().filter_map(|exemption| exemption.when.as_deref());
            if whens.any(|when| when.tag_can_make(&tag, true)) {
                return true;
            }
            for rule in self.phases.iter().flat_map(|phase| &phase.entries).map(|entry| &entry.rule) {
                if rule.condition.tag_can_make(&tag, rule.action.may_benefit_client(rule.phase)) {
                    return true;
                }
                let follows = |set: &&Arc<str>| !tags.contains(set) && rule.condition.tag_can_make(&tag, true);
                tags.extend(rule.action.tags().iter().filter(follows).cloned().collect::<Vec<_>>());
            }
        }
        false
    }

    pub fn reads_request_bodies(&self) -> bool {
        !self.request_body_readers.entries.is_empty()
    }

    /// Whether any rule leaves a tag on a session.
    pub fn tags_sessions(&self) -> bool {
        !self.session_tags.is_empty()
    }

    /// Whether any rule has the `redact` action.
    pub fn redacts(&self) -> bool {
        self.redacts
    }
}
