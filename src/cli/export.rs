//! `celwall export` prints the rules, exemptions and policy switches that were made through the API and the console, as YAML.

use std::collections::BTreeSet;

use clap::Args;
use serde_json::{Value, json};

use super::{Failed, FileArgs, print, report};
use crate::config::{self, Config};
use crate::document::Problems;
use crate::storage::store::{DocumentKind, Store};

/// The arguments of `celwall export`.
#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    file: FileArgs,
    /// The id of the domain to export; required if more than one domain has stored rules
    #[arg(long, value_name = "ID")]
    domain: Option<u32>,
}

impl Export {
    pub(super) fn execute(self) -> Result<(), Failed> {
        // The rules are not compiled, so they can be exported even when they keep the server from starting.
        let mut problems = Problems::default();
        let data_dir = Config::data_dir(&self.file.file, &self.file.overrides(), &mut problems);
        report(&problems);
        let data_dir = data_dir.filter(|_| problems.errors() == 0).ok_or(Failed)?;
        let store = Store::open_unlocked(&data_dir)?;
        let store = store.ok_or(format!(
            "{} contains no celwall database; if the server uses another data directory, pass --data-dir",
            data_dir.display()
        ))?;
        let unreadable = |error| format!("cannot read the database in the data directory: {error}");
        let (mut rules, mut documents) = (store.rules().map_err(unreadable)?, store.documents().map_err(unreadable)?);
        let is_chosen = |id| self.domain.is_none_or(|domain| domain == id);
        rules.retain(|rule| is_chosen(rule.domain));
        // An included file cannot hold settings or page sets.
        documents.retain(|document| {
            is_chosen(document.domain)
                && matches!(document.content, Some((DocumentKind::Exemption | DocumentKind::Policy, _)))
        });
        let domains: BTreeSet<_> =
            rules.iter().map(|rule| rule.domain).chain(documents.iter().map(|document| document.domain)).collect();
        if domains.len() > 1 {
            let sites = store.domain_registry().map_err(unreadable)?.sites;
            let label = |id: &u32| sites.get(id).map_or_else(|| id.to_string(), |site| format!("{id} ({})", site.name));
            return Err(format!(
                "the domains {} all have stored rules, but only one domain can be exported at a time; \
                 choose one with --domain",
                domains.iter().map(label).collect::<Vec<_>>().join(", ")
            )
            .into());
        }
        let mut file = json!({"rules": rules.into_iter().map(|rule| rule.body).collect::<Value>()});
        let of_kind = |wanted| {
            let contents = documents.iter().filter_map(|document| document.content.as_ref());
            contents.filter(move |(kind, _)| *kind == wanted).map(|(_, content)| content)
        };
        if of_kind(DocumentKind::Exemption).next().is_some() {
            file["exemptions"] = of_kind(DocumentKind::Exemption).cloned().collect();
        }
        for switch in of_kind(DocumentKind::Policy) {
            file["policies"][switch["slug"].as_str().unwrap_or_default()] = switch["mode"].clone();
        }
        print(config::to_yaml(&file)?.trim_end());
        Ok(())
    }
}
