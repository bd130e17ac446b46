//! `celwall explain` shows what the rules do to one request, and why.

use clap::Args;

use super::offline::{RuleFile, simulators, store};
use super::request::{RequestArgs, ResponseArgs};
use super::style::Style::{self, Bad, Bold, Dim, Good, Plain, Warning};
use super::style::print_json;
use super::{Failed, print};
use crate::expr::parts::Part;
use crate::facts::sample::{RequestSpec, Url};
use crate::state::TagOwner;
use crate::storage::record::Record;
use crate::util::address;
use crate::util::suggest;
use crate::util::time::Timestamp;
use crate::workbench::simulation;
use crate::workbench::simulation::explain::{Explanation, ShownOrigin, ShownRoute, explain};

/// The arguments of `celwall explain`.
#[derive(Args)]
#[command(after_help = "The request is simulated: nothing is sent to the origin.

Examples:
  celwall explain celwall.yaml '/?id=1+or+1=1'
  celwall explain celwall.yaml /login -d user=admin --response-status 401 --repeat 20")]
pub struct Explain {
    #[command(flatten)]
    file: RuleFile,
    /// The request's URL, or just its path and query
    #[arg(value_parser = Url::parse)]
    url: Url,
    /// Show this rule too, by name or id, even if it does not match
    #[arg(long, value_name = "NAME")]
    rule: Option<String>,
    /// Simulate the request this many times and explain the last one, to test rate limits
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    repeat: u32,
    /// Print the explanation as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    request: RequestArgs,
    #[command(flatten)]
    response: ResponseArgs,
}

impl Explain {
    pub(super) fn execute(self) -> Result<(), Failed> {
        let config = self.file.load_with_data_dir()?;
        let request_spec =
            RequestSpec { response: self.response.response_spec(), ..self.request.request_spec(self.url) };
        let (domain_index, mut sample) =
            simulation::route(&config, &request_spec, 0, Timestamp::now()).map_err(String::from)?;
        let simulator = &simulators(&config)?[domain_index];
        let asked = self.rule.map(|name| {
            let found = simulator
                .rules
                .iter()
                .find(|rule| rule.name.eq_ignore_ascii_case(&name) || rule.id.to_string() == name);
            let names = simulator.rules.iter().map(|rule| rule.name.as_str());
            found.ok_or_else(|| format!("there is no rule `{name}`; {}", suggest::advice(&name, names)))
        });
        let owner = TagOwner::Address(address::network(sample.request.client, config.settings.client_ip.ipv6_prefix));
        let records = store(&config)?.expiring(sample.request.time);
        let records = records.map_err(|error| format!("cannot read the database in the data directory: {error}"))?;
        let tags =
            records.into_iter().filter_map(|record| if let Record::Tag(tag) = record { Some(tag) } else { None });
        let stored: Vec<_> = tags.filter(|tag| (tag.domain, tag.owner) == (simulator.domain.id, owner)).collect();
        let explanation = explain(
            simulator,
            config.scope(),
            &mut sample,
            self.repeat,
            &stored,
            asked.transpose()?.map(|rule| &**rule),
        );
        if self.json {
            print_json(&explanation)
        } else {
            show(&explanation)
        }
        Ok(())
    }
}

fn show(explanation: &Explanation) {
    print(Bold.paint("Facts"));
    let rows = explanation.facts.iter().flat_map(|(name, value)| match value.as_object() {
        Some(entries) => entries.iter().map(|(key, value)| (format!("{name}['{key}']"), value)).collect(),
        None => vec![(name.clone(), value)],
    });
    rows.for_each(|(name, value)| {
        print(format_args!("  {} {}", Dim.paint(format_args!("{name:34}")), Plain.paint(value)))
    });

    print(format_args!("\n{}", Bold.paint("Tags")));
    for tag in &explanation.tags {
        let detections = explanation.detections.iter().filter(|found| found.tag == **tag);
        let fields: String = detections.map(|found| format!(", found in {} ({})", found.field, found.reason)).collect();
        print(format_args!("  {}", Plain.paint(format_args!("{tag}{fields}"))));
    }
    if explanation.tags.is_empty() {
        print("  None.");
    }

    if !explanation.lasting_tags.is_empty() {
        print(format_args!("\n{}", Bold.paint("Lasting tags")));
    }
    for tag in &explanation.lasting_tags {
        let owner = if tag.scope == "ip" { "IP address" } else { "session" };
        let source = if tag.is_stored { ", from live traffic" } else { "" };
        let line = format!("{}, on the {owner} until {}{source}", tag.name, tag.until.to_display_string());
        print(format_args!("  {}", Plain.paint(line)));
    }

    print(format_args!("\n{}", Bold.paint("Rules")));
    for rule in &explanation.rules {
        let action = Style::of_action(rule.action).paint(rule.action);
        print(format_args!(
            "  {} ({action}, in {})\n    {}",
            Bold.paint(&rule.name),
            rule.phase.name(),
            Plain.paint(&rule.effect)
        ));
        rule.condition.iter().for_each(|part| show_part(part, 4));
        print("");
    }
    if explanation.rules.is_empty() {
        print("  No rule matches.\n");
    }

    explanation.route.iter().filter(|route| route.path.is_some() || !route.origins.is_empty()).for_each(show_route);

    let status = explanation.status.map(|status| format!(" ({status})")).unwrap_or_default();
    let rule = explanation.rule.as_ref().map(|name| format!(", by \"{name}\"")).unwrap_or_default();
    print(format_args!(
        "{} {}{}",
        Bold.paint("Verdict:"),
        Style::of_action(explanation.action).paint(explanation.action),
        Plain.paint(status + &rule)
    ));
    explanation.notes.iter().for_each(|note| print(Warning.paint(note)));
}

fn show_route(route: &ShownRoute) {
    let name = route.path.as_deref().unwrap_or("none matches, so the domain's `origin` is used");
    print(format_args!("{} {}", Bold.paint("Route:"), Plain.paint(name)));
    let host = route.host.as_ref().map(|host| format!(", with the Host header {host}")).unwrap_or_default();
    for ShownOrigin { origin, target } in &route.origins {
        print(format_args!("  {}", Plain.paint(format_args!("{origin} gets {target}{host}"))));
    }
    print("");
}

fn show_part(part: &Part, indent: usize) {
    let (outer, inner) = (" ".repeat(indent), " ".repeat(indent + 7));
    let mark = match part.holds {
        Some(true) => Good.paint("true "),
        Some(false) => Bad.paint("false"),
        None => Warning.paint("error"),
    };
    print(format_args!("{outer}{mark}  {}", Plain.paint(&part.text)));
    let values = part.values.iter().map(|(name, value)| format!("{name} is {value}"));
    values
        .chain(part.error.clone().filter(|_| part.parts.is_empty()))
        .for_each(|line| print(format_args!("{inner}{}", Dim.paint(line))));
    part.parts.iter().for_each(|part| show_part(part, indent + 2));
}
