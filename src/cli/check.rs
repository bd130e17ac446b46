//! `celwall check` reports every error and warning in a configuration.

use super::{Failed, FileArgs, load, pluralise, print};
use crate::config::Files;
use crate::control::offline_history;

pub(super) fn execute(args: &FileArgs) -> Result<(), Failed> {
    let (config, warnings) = load(&args.file, &args.overrides(), &mut Files::default(), offline_history)?;
    let rules = pluralise(config.rule_count(), "rule");
    let domains = pluralise(config.domains.len(), "domain");
    print(format_args!("{}: ok, {rules} in {domains}, {}", args.file.display(), pluralise(warnings, "warning")));
    Ok(())
}
