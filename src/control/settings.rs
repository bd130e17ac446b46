//! Changes a domain's `api` and `ddos` settings for the API, and switches flood mode by hand.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{ChangeError, LiveConfig};
use crate::config::{DomainConfig, DomainPlan};
use crate::facts::paths::PathSettings;
use crate::state::{FloodSettings, flood_record};
use crate::storage::store::{DocumentKind, Edit};
use crate::util::time::Timestamp;

/// A domain's `api` setting.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
pub struct ApiSettings {
    pub is_api: bool,
    pub api_urls: Vec<String>,
}

impl From<&PathSettings> for ApiSettings {
    fn from(paths: &PathSettings) -> Self {
        Self { is_api: paths.is_api, api_urls: paths.api_urls.clone() }
    }
}

/// A change to one setting, as it is stored. `file_value` is what the file said at the time.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
#[serde(tag = "key", rename_all = "snake_case")]
pub enum SettingChange {
    Api { value: ApiSettings, file_value: ApiSettings },
    Ddos { value: Option<FloodSettings>, file_value: Option<FloodSettings> },
    FloodSwitch { is_on: bool },
}

impl SettingChange {
    pub fn api(domain: &DomainConfig, value: ApiSettings) -> Self {
        Self::Api { value, file_value: (&domain.paths).into() }
    }

    pub fn ddos(domain: &DomainConfig, value: Option<FloodSettings>) -> Self {
        Self::Ddos { value, file_value: domain.flood }
    }

    /// The more recent change wins, so editing the setting in the file cancels this one.
    pub(super) fn holds(&self, domain: &DomainConfig) -> bool {
        match self {
            Self::Api { file_value, .. } => *file_value == (&domain.paths).into(),
            Self::Ddos { file_value, .. } => *file_value == domain.flood,
            Self::FloodSwitch { .. } => true,
        }
    }

    fn differs_from_file(&self) -> bool {
        match self {
            Self::Api { value, file_value } => value != file_value,
            Self::Ddos { value, file_value } => value != file_value,
            Self::FloodSwitch { is_on } => *is_on,
        }
    }

    pub(super) fn apply_to(&self, plan: &mut DomainPlan<'_>) {
        match self.clone() {
            Self::Api { value, .. } => (plan.paths.is_api, plan.paths.api_urls) = (value.is_api, value.api_urls),
            Self::Ddos { value, .. } => plan.flood = value,
            Self::FloodSwitch { is_on } => plan.is_flood_forced = is_on,
        }
    }
}

impl LiveConfig {
    /// Makes all of the changes or none. One that gives a setting the file's value leaves nothing stored.
    pub fn change_settings(&mut self, domain: &DomainConfig, changes: &[SettingChange]) -> Result<(), ChangeError> {
        let is_replaced = |known: &SettingChange| {
            changes.iter().any(|change| std::mem::discriminant(change) == std::mem::discriminant(known))
        };
        let earlier = self.overlays[&domain.id].settings.iter().filter(|(_, known)| is_replaced(known));
        let mut edits: Vec<_> = earlier.map(|(id, _)| Edit::delete_document(*id, domain.id)).collect();
        let kept = changes.iter().filter(|change| change.differs_from_file()).cloned();
        let new: Vec<_> = (self.store.last_rule_id()? + 1..).zip(kept).collect();
        edits.extend(
            new.iter().map(|(id, change)| Edit::put_document(*id, domain.id, DocumentKind::Setting, &json!(change))),
        );
        self.commit(edits)?;
        self.update_domain(domain.id, |overlay| {
            overlay.settings.retain(|_, known| !is_replaced(known));
            overlay.settings.extend(new);
        });
        Ok(())
    }

    /// Turning it off also ends a flood mode that has started by itself.
    pub fn switch_flood_mode(&mut self, domain: &DomainConfig, is_on: bool) -> Result<(), ChangeError> {
        self.change_settings(domain, &[SettingChange::FloodSwitch { is_on }])?;
        if !is_on {
            self.lift(&[flood_record(domain.id)], Timestamp::now())?;
        }
        self.gateway.check_floods();
        Ok(())
    }
}
