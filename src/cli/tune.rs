//! `celwall tune` prints the exemptions that would have let legitimate requests through.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::offline::{self, RuleFile};
use super::{Failed, pluralise, print};
use crate::config;
use crate::document::printable;
use crate::storage::event_store::EventStore;
use crate::util::address::IpRange;
use crate::workbench::logs;
use crate::workbench::tuning::{self, Candidate, Event, Evidence, Finding};

/// How many of the findings that were not accepted are listed.
const MAX_LISTED: usize = 20;

/// The arguments of `celwall tune`.
#[derive(Args)]
#[command(
    after_help = "The exemptions are printed to standard output, and the reasons to standard error. Nothing is changed.

Examples:
  celwall tune celwall.yaml
  celwall tune celwall.yaml --events events.log --trust 192.0.2.0/24"
)]
pub struct Tune {
    #[command(flatten)]
    file: RuleFile,
    /// Read the events from this log, plain or gzipped, instead of the data directory; `-` reads standard input
    #[arg(long, value_name = "LOG")]
    events: Vec<PathBuf>,
    /// Treat every request from this IP address or CIDR range as legitimate
    #[arg(long, value_name = "IP_OR_CIDR", value_delimiter = ',', value_parser = parse_range)]
    trust: Vec<IpRange>,
    /// Exempt a field only if this many clients triggered a detection in it and did nothing else suspicious
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    min_clients: u16,
    /// The id of the domain to tune; required if more than one domain has detections
    #[arg(long, value_name = "ID")]
    domain: Option<u32>,
    /// Print JSON instead of YAML
    #[arg(long)]
    json: bool,
}

fn parse_range(text: &str) -> Result<IpRange, &'static str> {
    IpRange::parse(text).ok_or("write an IP address or a CIDR range, such as 192.0.2.0/24")
}

fn note(line: impl AsRef<str>) {
    let _ = writeln!(io::stderr(), "{}", printable(line.as_ref()));
}

impl Tune {
    pub(super) fn execute(self) -> Result<(), Failed> {
        let config = self.file.load_with_data_dir()?;
        let mut plans = offline::plans(&config)?;
        plans.retain(|plan| self.domain.is_none_or(|id| id == plan.domain.id));
        let first =
            plans.first().ok_or_else(|| format!("no domain has the id {}", self.domain.unwrap_or_default()))?.domain.id;
        let ipv6_prefix = config.settings.client_ip.ipv6_prefix;
        let mut evidence: BTreeMap<_, _> = plans
            .iter()
            .map(|plan| (plan.domain.id, Evidence::new(&plan.rules, &plan.exemptions, &self.trust, ipv6_prefix)))
            .collect();

        let (mut read, mut foreign) = (0u64, 0u64);
        self.read_events(&config.settings.data_dir, |event| {
            match evidence.get_mut(&event.domain_id.unwrap_or(first)) {
                Some(evidence) => {
                    evidence.add(&event);
                    read += 1;
                }
                None => foreign += 1,
            }
        })?;
        note(format!("Read {}.", pluralise(read, "event")));
        if foreign > 0 {
            note(format!("Skipped {} of other domains.", pluralise(foreign, "event")));
        }
        let left_out: u64 = evidence.values().map(|evidence| evidence.left_out).sum();
        if left_out > 0 {
            note(format!(
                "Skipped the last {}, because there were too many clients and fields to keep in memory.",
                pluralise(left_out, "event")
            ));
        }

        let selected =
            evidence.into_iter().map(|(id, evidence)| (id, tuning::select(evidence, self.min_clients.into())));
        let mut selected: BTreeMap<_, _> = selected.filter(|(_, candidates)| !candidates.is_empty()).collect();
        if selected.len() > 1 {
            let ids: Vec<_> = selected.keys().collect();
            return Err(format!(
                "the domains {ids:?} all have detections, but only one domain can be tuned at a time; \
                 choose one with --domain"
            )
            .into());
        }
        let candidates = selected.pop_first().unwrap_or_default().1;
        self.explain(&candidates);
        let accepted = candidates.into_iter().filter(|(_, candidate)| candidate.is_accepted);
        let file = json!({"exemptions": tuning::exemptions_for(accepted.map(|(finding, _)| finding).collect())});
        print(if self.json { file.to_string() } else { config::to_yaml(&file)? }.trim_end());
        Ok(())
    }

    fn read_events(&self, data_dir: &Path, mut visit: impl FnMut(Event)) -> Result<(), String> {
        if self.events.is_empty() {
            return EventStore::read_all(data_dir, |row| serde_json::from_value(row).into_iter().for_each(&mut visit));
        }
        for path in &self.events {
            let mut read_log = || {
                let mut log =
                    if path == "-" { logs::Lines::open(io::stdin())? } else { logs::Lines::open(File::open(path)?)? };
                let mut line = Vec::new();
                let mut has_event = false;
                let mut has_nul = false;
                // Events share stdout with the access log, so other lines are expected.
                while log.read(&mut line)? {
                    match serde_json::from_slice(&line[memchr::memchr(b'{', &line).unwrap_or(0)..]) {
                        Ok(event) => {
                            has_event = true;
                            visit(event);
                        }
                        Err(_) => has_nul |= line.contains(&0),
                    }
                }
                if has_nul && !has_event { Err(io::Error::other(logs::HAS_NUL)) } else { Ok(()) }
            };
            read_log().map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        }
        Ok(())
    }

    /// Says on stderr why each finding was accepted or not.
    fn explain(&self, candidates: &BTreeMap<Finding, Candidate>) {
        let describe = |Finding { path, field, attack }: &Finding| format!("  {} in {field} on {path}", attack.tag());
        let (accepted, mut others): (Vec<_>, Vec<_>) =
            candidates.iter().partition(|(_, candidate)| candidate.is_accepted);
        note(if accepted.is_empty() { "Nothing to exempt." } else { "Suggested exemptions:" });
        for (finding, candidate) in &accepted {
            let reason = match candidate.trusted_clients {
                0 => format!("{} that did nothing else suspicious", pluralise(candidate.clean_clients, "client")),
                trusted => pluralise(trusted, "trusted client"),
            };
            note(format!("{}, from {reason}", describe(finding)));
        }
        if !accepted.is_empty() {
            note(
                "To apply them, add them to `exemptions:` in the configuration file. If a field may contain any \
                 kind of code, delete its `tags` to turn off every injection check for it.",
            );
        }
        if others.is_empty() {
            return;
        }
        note(format!(
            "Not suggested, because fewer than {} did nothing else suspicious:",
            pluralise(self.min_clients, "client")
        ));
        others.sort_by_key(|(_, candidate)| std::cmp::Reverse((candidate.clean_clients, candidate.clients)));
        for (finding, candidate) in others.iter().take(MAX_LISTED) {
            note(format!(
                "{}, from {} ({} did nothing else suspicious)",
                describe(finding),
                pluralise(candidate.clients, "client"),
                candidate.clean_clients
            ));
        }
        if others.len() > MAX_LISTED {
            note(format!("  and {} more", others.len() - MAX_LISTED));
        }
        note("If you know that some of these clients are legitimate, pass their IP addresses with --trust.");
    }
}
