//! Loads the rules for `test`, `explain`, `replay` and `tune`, which use them without serving.

use std::path::PathBuf;

use clap::Args;

use super::{Failed, load, report, reporting};
use crate::config::{Config, DomainPlan, Files, Overrides};
use crate::control;
use crate::document::{Problem, Problems};
use crate::storage::store::Store;
use crate::workbench::simulation::Simulator;

/// A file that is read for its rules, and not served.
#[derive(Args)]
pub struct RuleFile {
    /// The configuration file, in YAML or JSON
    pub file: PathBuf,
    /// The data directory; overrides `data_dir`
    #[arg(long, value_name = "DIR", env = "CELWALL_DATA_DIR")]
    pub data_dir: Option<PathBuf>,
}

impl RuleFile {
    pub(super) fn load(&self) -> Result<Config, Failed> {
        // Stand-ins for what only serving needs, so that the file's own variables need not be set.
        let overrides = Overrides {
            is_offline: true,
            admin_token: Some(String::new()),
            data_dir: self.data_dir.clone(),
            ..Overrides::default()
        };
        let (config, _) = load(&self.file, &overrides, &mut Files::default(), control::offline_history)?;
        let mut problems = Problems::default();
        for remote in config.remote_lists.iter().filter(|remote| remote.age().is_none()) {
            problems.add(Problem::warning(format!(
                "the list `{}` is treated as empty, because `celwall run` has not downloaded it yet",
                remote.name
            )));
        }
        report(&problems);
        Ok(config)
    }

    /// Loads the file for a command that also uses the API's rules, which a misspelt `--data-dir` would leave out.
    pub(super) fn load_with_data_dir(&self) -> Result<Config, Failed> {
        let config = self.load()?;
        if let Some(missing) = self.data_dir.as_ref().filter(|folder| !folder.is_dir()) {
            let message = format!("the data directory {} does not exist, so no API rules are used", missing.display());
            reporting(|problems| problems.add(Problem::warning(message)));
        }
        Ok(config)
    }
}

/// The data directory's store, or an empty one if there is none.
pub(super) fn store(config: &Config) -> Result<Store, String> {
    Store::open_unlocked(&config.settings.data_dir)?.map_or_else(Store::in_memory, Ok)
}

/// Each domain, with the API's changes if the data directory has any.
pub(super) fn plans(config: &Config) -> Result<Vec<DomainPlan<'_>>, Failed> {
    let store = store(config)?;
    reporting(|problems| control::plans(config, &store, problems)).ok_or(Failed)
}

pub(super) fn simulators(config: &Config) -> Result<Vec<Simulator<'_>>, Failed> {
    Ok(plans(config)?.into_iter().map(|plan| Simulator::new(config, plan)).collect())
}
