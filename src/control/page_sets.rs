//! Stores the API's custom page sets.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{ChangeError, LiveConfig};
use crate::config::DomainConfig;
use crate::pages::{CustomPage, CustomPageKind};
use crate::storage::record::{Record, RecordKind, page_set_domains};
use crate::storage::store::{Edit, Key};

pub const MAX_PAGE_SETS: usize = 100;

/// What a stored set does to the domains that use it.
#[derive(PartialEq)]
pub struct PageSet {
    pub id: u64,
    pub pages: BTreeMap<CustomPageKind, CustomPage>,
}

impl PageSet {
    pub(super) fn new(id: u64, body: &Value) -> Self {
        let page =
            |(key, page)| Some((CustomPageKind::deserialize(json!(key)).ok()?, CustomPage::deserialize(page).ok()?));
        Self { id, pages: body.as_object().into_iter().flatten().filter_map(page).collect() }
    }
}

impl LiveConfig {
    /// Every set by its id, as the API was sent it.
    pub fn page_sets(&self) -> Result<BTreeMap<u64, Value>, ChangeError> {
        let sets =
            self.store.records(Some(RecordKind::PageSet))?.into_iter().filter_map(|stored| match stored.record {
                Record::PageSet { body } => Some((stored.id, body)),
                _ => None,
            });
        Ok(sets.collect())
    }

    pub fn page_set_id(&self, domain: &DomainConfig) -> Option<u64> {
        self.overlays[&domain.id].page_set.as_ref().map(|set| set.id)
    }

    /// Replaces the set with this id, or makes a new one. A domain has one set, so its domains leave any other.
    pub fn put_page_set(&mut self, id: Option<u64>, body: &Value) -> Result<u64, ChangeError> {
        let sets = self.page_sets()?;
        if id.is_none() && sets.len() >= MAX_PAGE_SETS {
            return Err(ChangeError::TooManyPageSets);
        }
        let id = id.map_or_else(|| self.store.next_id(), Ok)?;
        let taken = page_set_domains(body);
        let mut edits = vec![Edit::Put(Key::Id(id), Record::PageSet { body: body.clone() })];
        for (other_id, mut other) in sets.into_iter().filter(|(other_id, _)| *other_id != id) {
            let (lost, kept): (Vec<_>, Vec<_>) =
                page_set_domains(&other).into_iter().partition(|domain| taken.contains(domain));
            if !lost.is_empty() {
                other["domains"] = kept.into();
                edits.push(Edit::Put(Key::Id(other_id), Record::PageSet { body: other }));
            }
        }
        self.commit(edits)?;
        self.refresh().map(|()| id)
    }

    pub fn delete_page_set(&mut self, id: u64) -> Result<(), ChangeError> {
        self.commit(vec![Edit::Delete(Key::Id(id))])?;
        self.refresh()
    }
}
