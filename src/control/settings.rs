//! Changes a domain's `api` and `ddos` settings for the API, and switches flood mode by hand.

use super::{ChangeError, LiveConfig};
use crate::config::{DomainConfig, DomainPlan};
use crate::facts::paths::PathSettings;
use crate::state::FloodSettings;
use crate::storage::record::{ApiSettings, Record, SettingChange};
use crate::storage::store::{Edit, Key};
use crate::util::time::Timestamp;

impl From<&PathSettings> for ApiSettings {
    fn from(paths: &PathSettings) -> Self {
        Self { is_api: paths.is_api, api_urls: paths.api_urls.clone() }
    }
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
        let mut edits: Vec<_> = earlier.map(|(id, _)| Edit::Delete(Key::Id(*id))).collect();
        let kept = changes.iter().filter(|change| change.differs_from_file()).cloned();
        let new: Vec<_> = (self.store.next_id()?..).zip(kept).collect();
        for (id, change) in &new {
            edits.push(Edit::Put(Key::Id(*id), Record::Setting { domain: domain.id, change: change.clone() }));
        }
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
            self.gateway.state.end_flood(domain.id, Timestamp::now());
            self.save_state();
        }
        self.gateway.check_floods();
        Ok(())
    }
}
