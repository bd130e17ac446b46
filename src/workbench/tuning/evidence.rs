//! What the events say about each client of one domain.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use super::{Event, Finding};
use crate::rule::{Exemption, Rule};
use crate::util::address::{self, IpRange};

/// How many clients and findings are kept in all. Later events that would add to them are left out.
const MAX_ENTRIES: usize = 500_000;
/// A client that trips more findings than this is taken for a scanner, unless it is trusted.
const MAX_FINDINGS_PER_CLIENT: usize = 50;

/// One client's events.
#[derive(Default)]
pub(super) struct ClientRecord {
    pub is_trusted: bool,
    /// Whether a rule blocked it for something other than a field's content, or it looks like a scanner.
    pub is_suspect: bool,
    /// The distinct sets of findings that its requests had.
    pub requests: BTreeSet<BTreeSet<Finding>>,
}

/// Collects one domain's events by client.
pub struct Evidence<'a> {
    pub(super) clients: BTreeMap<IpAddr, ClientRecord>,
    /// How many events were left out because `MAX_ENTRIES` was reached.
    pub left_out: u64,
    entries: usize,
    /// For each rule's id, whether the rule reads a content tag.
    is_content_rule: HashMap<u64, bool>,
    exemptions: &'a [Arc<Exemption>],
    trusted: &'a [IpRange],
    ipv6_prefix: u8,
}

impl<'a> Evidence<'a> {
    pub fn new(rules: &[Arc<Rule>], exemptions: &'a [Arc<Exemption>], trusted: &'a [IpRange], ipv6_prefix: u8) -> Self {
        let is_content_rule = rules.iter().map(|rule| (rule.id, rule.condition.needs.reads_content_tags())).collect();
        Self { clients: BTreeMap::new(), left_out: 0, entries: 0, is_content_rule, exemptions, trusted, ipv6_prefix }
    }

    pub fn add(&mut self, event: &Event) {
        let is_block = event.action == "block";
        if event.action == "allow" || !is_block && event.detections.is_empty() {
            return;
        }
        let is_trusted = self.trusted.iter().any(|range| range.contains(event.client_ip));
        let key = if is_trusted { event.client_ip } else { address::network(event.client_ip, self.ipv6_prefix) };
        if self.entries >= MAX_ENTRIES {
            self.left_out += 1;
            // What is not looked at may have been an attack.
            self.clients.entry(key).and_modify(|client| client.is_suspect = true);
            return;
        }
        let is_exempt = |(path, field, attack): &(&str, &str, _)| {
            let covers =
                |known: &Arc<Exemption>| known.when.is_none() && known.is_for_path(path) && known.names(*attack, field);
            self.exemptions.iter().any(covers)
        };
        let findings: Vec<_> = event
            .detected()
            .filter(|found| !is_exempt(found))
            .map(|(path, field, attack)| Finding::new(path, field, attack))
            .collect();
        let is_about_content =
            event.rule_id.and_then(|id| self.is_content_rule.get(&id)).copied().unwrap_or(!event.detections.is_empty());

        self.entries += usize::from(!self.clients.contains_key(&key));
        let client = self.clients.entry(key).or_insert(ClientRecord { is_trusted, ..ClientRecord::default() });
        client.is_suspect |= is_block && !is_about_content || findings.contains(&None);
        if !is_trusted && client.requests.iter().map(BTreeSet::len).sum::<usize>() > MAX_FINDINGS_PER_CLIENT {
            client.is_suspect = true;
            return;
        }
        let findings: BTreeSet<_> = findings.into_iter().flatten().collect();
        let count = findings.len();
        if count > 0 && client.requests.insert(findings) {
            self.entries += count;
        }
    }
}
