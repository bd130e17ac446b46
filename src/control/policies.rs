//! Switches policies for the API.

use super::{ChangeError, LiveConfig};
use crate::config::{DomainConfig, mode_of};
use crate::document::Problems;
use crate::rule::Mode;
use crate::storage::record::{PolicySwitch, Record};
use crate::storage::store::{Edit, Key};

impl LiveConfig {
    /// Gives a policy a mode. If that is the file's, nothing stays stored.
    pub fn switch_policy(&mut self, domain: &DomainConfig, slug: &str, mode: Mode) -> Result<(), ChangeError> {
        let mut problems = Problems::default();
        self.config.library().switch(domain.id, &mut domain.rules.clone(), [(slug, mode)], &mut problems);
        if problems.errors() > 0 {
            return Err(ChangeError::Invalid(problems));
        }
        let switch = PolicySwitch { slug: slug.to_owned(), mode, file_mode: mode_of(slug, &domain.rules) };
        let earlier = self.overlays[&domain.id].switches.iter().filter(|(_, known)| known.slug == slug);
        let mut edits: Vec<_> = earlier.map(|(id, _)| Edit::Delete(Key::Id(*id))).collect();
        let new_id = (mode != switch.file_mode).then_some(self.store.next_id()?);
        edits.extend(
            new_id.map(|id| Edit::Put(Key::Id(id), Record::Policy { domain: domain.id, switch: switch.clone() })),
        );
        self.commit(edits)?;
        self.update_domain(domain.id, |overlay| {
            overlay.switches.retain(|_, known| known.slug != slug);
            overlay.switches.extend(new_id.map(|id| (id, switch)));
        });
        Ok(())
    }
}
