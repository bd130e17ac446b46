//! `celwall export` prints the rules, exemptions and policy switches that were made through the API and the console, as YAML.

use std::collections::BTreeSet;

use clap::Args;
use serde_json::{Value, json};

use super::{Failed, FileArgs, print, report};
use crate::config::{self, Config};
use crate::document::Problems;
use crate::storage::record::Record;
use crate::storage::store::Store;

/// The arguments of `celwall export`.
#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    file: FileArgs,
    /// The id of the domain to export; required if more than one domain has stored rules
    #[arg(long, value_name = "ID")]
    domain: Option<u32>,
}

fn push(list: &mut Value, item: Value) {
    match list {
        Value::Array(items) => items.push(item),
        _ => *list = json!([item]),
    }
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
        let mut file = json!({"rules": []});
        let mut domains = BTreeSet::new();
        for stored in store.records(None).map_err(unreadable)? {
            let owners = stored.record.domains();
            if self.domain.is_some_and(|chosen| !owners.contains(&chosen)) {
                continue;
            }
            match stored.record {
                Record::Rule { body, .. } => push(&mut file["rules"], body),
                Record::Exemption { body, .. } => push(&mut file["exemptions"], body),
                Record::Policy { switch, .. } => file["policies"][switch.slug] = json!(switch.mode),
                // An included file can hold nothing else.
                _ => continue,
            }
            domains.extend(owners);
        }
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
        print(config::to_yaml(&file)?.trim_end());
        Ok(())
    }
}
