//! A domain as it is to be served, once the API's changes have been laid over the file.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Config, DomainConfig};
use crate::engine::Status;
use crate::facts::paths::PathSettings;
use crate::pages::Pages;
use crate::rule::{Exemption, IdAllocator, Rule};
use crate::state::FloodSettings;

/// Everything about a domain that the API can change. The rest is read from `domain`.
#[derive(Clone)]
pub struct DomainPlan<'a> {
    pub domain: &'a DomainConfig,
    pub status: Status,
    pub rules: Vec<Arc<Rule>>,
    pub exemptions: Vec<Arc<Exemption>>,
    pub paths: PathSettings,
    pub pages: Arc<Pages>,
    pub flood: Option<FloodSettings>,
    /// Whether flood mode has been switched on by hand.
    pub is_flood_forced: bool,
}

impl<'a> DomainPlan<'a> {
    /// The domain as the file has it.
    pub fn of_file(domain: &'a DomainConfig) -> Self {
        Self {
            domain,
            status: domain.status,
            rules: domain.rules.clone(),
            exemptions: domain.exemptions.clone(),
            paths: domain.paths.clone(),
            pages: domain.pages.clone(),
            flood: domain.flood,
            is_flood_forced: false,
        }
    }

    /// The thresholds of flood mode, unless the domain's rules are bypassed.
    pub fn flood_thresholds(&self) -> Option<FloodSettings> {
        self.flood.filter(|_| self.status != Status::Bypass)
    }

    /// Every rule that runs. It adds the rules that replace the policies' challenges on API paths, those of flood mode,
    /// and the presets' tag rules.
    pub fn rules_to_run(&self, config: &Config) -> Vec<Arc<Rule>> {
        let id = self.domain.id;
        let mut rules = Cow::from(&self.rules);
        if self.paths.is_api || !self.paths.api_urls.is_empty() {
            let mut ids = IdAllocator::beside(id, rules.iter().map(|rule| rule.id));
            let enabled = self.rules.iter().filter(|rule| rule.enabled);
            let replacements = enabled.filter_map(|rule| rule.for_api_paths(config.scope()));
            rules.to_mut().extend(replacements.map(|rule| Arc::new(Rule::new(ids.assign(&rule), rule.into()))));
        }
        if self.flood.is_some() || self.is_flood_forced {
            config.library().add_flood_rules(id, rules.to_mut());
        }
        config.library().with_tag_rules(id, &rules, &self.exemptions)
    }
}
