//! What a replay found, and how it is shown.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::cli::style::Style::{self, Bold, Dim, Plain, Warning};
use crate::cli::style::grouped;
use crate::cli::{pluralise, print};
use crate::util::time::Timestamp;
use crate::workbench::simulation::replay::{Example, FloodReport, ReplayVerdict, RuleReport};

/// The result of a replay. `--json` prints it as it is.
#[derive(Default, Serialize)]
pub struct Report {
    pub requests: u64,
    pub skipped: u64,
    pub first_skipped: Option<Skipped>,
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
    /// Requests that came over a minute late, even after sorting.
    pub out_of_order: u64,
    pub actions: BTreeMap<&'static str, u64>,
    /// How many verdicts could have differed if the log had recorded more.
    pub uncertain: u64,
    pub rules: Vec<RuleReport>,
    /// What flood mode would have done in each domain that has a `ddos` setting.
    pub ddos: Vec<FloodReport>,
    #[serde(flatten)]
    pub difference: Option<Difference>,
}

/// A log line that could not be replayed, and why.
#[derive(Serialize)]
pub struct Skipped {
    pub file: String,
    pub line: u64,
    pub reason: &'static str,
    pub text: String,
}

/// How the verdicts differ from those of the `--against` file.
#[derive(Default, Serialize)]
pub struct Difference {
    pub changed: u64,
    /// How many verdicts changed in each way, keyed by `old -> new`.
    pub transitions: BTreeMap<String, u64>,
    pub changes: Vec<Change>,
    /// The old file's rules for which the log does not say enough.
    pub old_undecided: Vec<RuleReport>,
}

/// One request whose verdict differs between the two files.
#[derive(Serialize)]
pub struct Change {
    #[serde(flatten)]
    request: Example,
    old_action: &'static str,
    old_rule: Option<String>,
    action: &'static str,
    rule: Option<String>,
    uncertain: bool,
}

fn line_of(example: &Example) -> String {
    format!("{}  {}  {} {}", example.time.to_display_string(), example.client_ip, example.method, example.uri)
}

impl Change {
    pub fn new(request: Example, old: ReplayVerdict<'_>, new: ReplayVerdict<'_>) -> Self {
        Self {
            request,
            old_action: old.action,
            old_rule: old.rule.map(str::to_owned),
            action: new.action,
            rule: new.rule.map(str::to_owned),
            uncertain: old.is_uncertain || new.is_uncertain,
        }
    }

    pub fn show(&self) {
        let side = |action, rule: &Option<String>| {
            Style::of_action(action).paint(action)
                + &rule.as_ref().map(|name| Plain.paint(format_args!(" ({name})"))).unwrap_or_default()
        };
        let (old, new) = (side(self.old_action, &self.old_rule), side(self.action, &self.rule));
        let caveat = if self.uncertain { Warning.paint(", uncertain") } else { String::new() };
        print(format_args!("{old} -> {new}{caveat}  {}", Dim.paint(line_of(&self.request))));
    }
}

impl Report {
    pub fn show(&self) {
        let span = self
            .from
            .zip(self.to)
            .map(|(from, to)| format!(", from {} to {}", from.to_display_string(), to.to_display_string()));
        let requests = pluralise(self.requests, "request") + &span.unwrap_or_default();
        match &self.difference {
            Some(difference) => {
                let gap = if difference.changed > 0 { "\n" } else { "" };
                print(format_args!(
                    "{gap}{}",
                    Bold.paint(format_args!("The verdict changes for {} of {requests}", grouped(difference.changed)))
                ));
                for (change, count) in &difference.transitions {
                    print(format_args!("{:>12}  {change}", grouped(*count)));
                }
            }
            None => {
                print(Bold.paint(requests));
                self.show_verdicts();
            }
        }
        self.ddos.iter().for_each(|report| super::floods::show(report, self.ddos.len() > 1));
        self.show_caveats();
    }

    fn show_verdicts(&self) {
        let mut actions: Vec<_> = self.actions.iter().filter(|(_, count)| **count > 0).collect();
        actions.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        for (action, &count) in actions {
            let share = 100.0 * count as f64 / self.requests as f64;
            print(format_args!("{:>12}  {share:5.1}%  {}", grouped(count), Style::of_action(action).paint(action)));
        }
        let (matched, quiet): (Vec<_>, Vec<_>) = self.rules.iter().partition(|rule| rule.matches > 0);
        for rule in matched {
            print(format_args!("\n{} ({})", Bold.paint(&rule.name), Style::of_action(rule.action).paint(rule.action)));
            let clients = format!("{}{}", if rule.clients_exact { "" } else { "about " }, grouped(rule.clients));
            print(format_args!(
                "  matches {}, verdicts {}, clients {clients}",
                grouped(rule.matches),
                grouped(rule.verdicts)
            ));
            rule.top_paths
                .iter()
                .for_each(|top| print(format_args!("{:>12}  {}", grouped(top.count), Plain.paint(&top.path))));
            rule.examples.iter().for_each(|example| print(format_args!("  {}", Dim.paint(line_of(example)))));
        }
        list(Bold, "Never matched:", quiet.iter().filter(|rule| rule.undecided == 0).map(|rule| rule.name.clone()));
    }

    fn show_caveats(&self) {
        let old = self.difference.iter().flat_map(|difference| &difference.old_undecided);
        let all = self.rules.iter().map(|rule| (rule, "")).chain(old.map(|rule| (rule, ", in the old configuration")));
        let undecided = all.filter(|(rule, _)| rule.undecided > 0).map(|(rule, side)| {
            format!(
                "{}{side}: {}; not logged: {}",
                rule.name,
                pluralise(rule.undecided, "request"),
                rule.lacks.join("; ")
            )
        });
        list(
            Warning,
            "These rules need data that the log does not record, so they were counted as not matched:",
            undecided,
        );
        let failed = self.rules.iter().filter(|rule| rule.errors > 0);
        list(
            Warning,
            "Could not be evaluated:",
            failed.map(|rule| format!("{}: {}", rule.name, pluralise(rule.errors, "request"))),
        );
        if self.uncertain > 0 {
            print(format_args!(
                "\n{} could differ on live traffic, because of data that the log does not record.",
                pluralise(self.uncertain, "verdict")
            ));
        }
        if self.out_of_order > 0 {
            let warning = format!(
                "{} requests were more than a minute out of order, so request rates are overstated. \
                 Pass each log as a separate file.",
                grouped(self.out_of_order)
            );
            print(format_args!("\n{}", Warning.paint(warning)));
        }
        if let Some(Skipped { file, line, reason, text }) = &self.first_skipped {
            let heading =
                format!("Lines skipped: {}. The first is {file}:{line}, because {reason}:", grouped(self.skipped));
            list(Warning, &heading, [text.clone()].into_iter());
        }
    }
}

fn list(style: Style, heading: &str, items: impl Iterator<Item = String>) {
    for (number, item) in items.enumerate() {
        if number == 0 {
            print(format_args!("\n{}", style.paint(heading)));
        }
        print(format_args!("  {}", Plain.paint(item)));
    }
}
