//! `celwall export` prints the rules and exemptions that were made through the API and the console, as YAML.

use std::collections::BTreeSet;

use clap::Args;
use serde_json::{Value, json};

use super::{Failed, FileArgs, print, report};
use crate::config::{self, Config};
use crate::document::Problems;
use crate::store::Store;

/// The arguments of `celwall export`.
#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    file: FileArgs,
    /// The domain whose rules to print, if several have some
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
            "{} holds no store; if the server has another data directory, pass --data-dir",
            data_dir.display()
        ))?;
        let unreadable = |error| format!("cannot read the store: {error}");
        let (mut rules, mut exemptions) = (store.rules().map_err(unreadable)?, store.exemptions().map_err(unreadable)?);
        let is_chosen = |id| self.domain.is_none_or(|domain| domain == id);
        rules.retain(|rule| is_chosen(rule.domain));
        exemptions.retain(|exemption| is_chosen(exemption.domain));
        let domains: BTreeSet<_> =
            rules.iter().map(|rule| rule.domain).chain(exemptions.iter().map(|exemption| exemption.domain)).collect();
        if domains.len() > 1 {
            return Err(format!(
                "the domains {domains:?} all have rules, and a file of rules is for one; choose it with --domain"
            )
            .into());
        }
        let mut file = json!({"rules": rules.into_iter().map(|rule| rule.body).collect::<Value>()});
        if !exemptions.is_empty() {
            file["exemptions"] = exemptions.into_iter().filter_map(|exemption| exemption.body).collect();
        }
        print(config::to_yaml(&file)?.trim_end());
        Ok(())
    }
}
