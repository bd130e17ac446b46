//! `celwall check`

use clap::Args;

use super::{Failed, FileArgs, counted, load, print};
use crate::config::Files;

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    file: FileArgs,
}

impl Check {
    pub(super) fn execute(self) -> Result<(), Failed> {
        let (config, warnings) = load(&self.file.file, &self.file.overrides(), &mut Files::default())?;
        let (rules, domains) = (counted(config.rule_count(), "rule"), counted(config.domains.len(), "domain"));
        print(format_args!("{}: ok, {rules} in {domains}, {}", self.file.file.display(), counted(warnings, "warning")));
        Ok(())
    }
}
