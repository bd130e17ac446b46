//! Stores the API's custom page sets.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{ChangeError, LiveConfig};
use crate::config::DomainConfig;
use crate::pages::{CustomPage, CustomPageKind};
use crate::storage::store::{DocumentKind, Edit, NO_DOMAIN};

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

/// The ids of the domains that use a set.
pub(super) fn domains_of(body: &Value) -> Vec<u32> {
    Vec::deserialize(&body["domains"]).unwrap_or_default()
}

impl LiveConfig {
    /// Every set by its id, as the API was sent it.
    pub fn page_sets(&self) -> Result<BTreeMap<u64, Value>, ChangeError> {
        let sets = self.store.documents()?.into_iter().filter_map(|document| match document.content? {
            (DocumentKind::PageSet, body) => Some((document.id, body)),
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
        let (id, taken) = (id.map_or_else(|| self.store.last_rule_id().map(|last| last + 1), Ok)?, domains_of(body));
        let mut edits = vec![Edit::put_document(id, NO_DOMAIN, DocumentKind::PageSet, body)];
        for (other_id, mut other) in sets.into_iter().filter(|(other_id, _)| *other_id != id) {
            let (lost, kept): (Vec<_>, Vec<_>) =
                domains_of(&other).into_iter().partition(|domain| taken.contains(domain));
            if !lost.is_empty() {
                other["domains"] = kept.into();
                edits.push(Edit::put_document(other_id, NO_DOMAIN, DocumentKind::PageSet, &other));
            }
        }
        self.commit(edits)?;
        self.refresh().map(|()| id)
    }

    pub fn delete_page_set(&mut self, id: u64) -> Result<(), ChangeError> {
        self.commit(vec![Edit::delete_document(id, NO_DOMAIN)])?;
        self.refresh()
    }
}
