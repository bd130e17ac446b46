//! `celwall check` reports every error and warning in a configuration.

use clap::Args;

use super::{Failed, FileArgs, load, pluralise, print};
use crate::config::Files;
use crate::control::offline_history;

/// The arguments of `celwall check`.
#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    file: FileArgs,
}

impl Check {
    pub(super) fn execute(self) -> Result<(), Failed> {
        let (config, warnings) = load(&self.file.file, &self.file.overrides(), &mut Files::default(), offline_history)?;
        let (rules, domains) = (pluralise(config.rule_count(), "rule"), pluralise(config.domains.len(), "domain"));
        print(format_args!(
            "{}: ok, {rules} in {domains}, {}",
            self.file.file.display(),
            pluralise(warnings, "warning")
        ));
        Ok(())
    }
}
