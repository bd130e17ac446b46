//! The domain registry: which site each domain id belongs to. Everything else is stored under the id.
//!
//! A domain is an entry of one configuration file, and a site is what stays when that entry is renamed or moved.
//! A site is never removed, so its id is never given to another, and any two copies can be merged.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::OptionalExtension;
use serde::{Deserialize, Serialize};

use super::{Result, Store, from_json, micros, to_json};
use crate::storage::record::Record;
use crate::util::time::Timestamp;

/// Every site that has had an id, and the domains of this node's file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DomainRegistry {
    pub sites: BTreeMap<u32, Site>,
    /// The domains that this node serves, in the file's order. They are not shared: while a file is being rolled out,
    /// the nodes differ.
    pub served: Vec<ServedDomain>,
}

/// What a file says about a domain that tells which site it is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DomainIdentity {
    pub written_id: Option<u32>,
    /// The name and then the aliases.
    pub names: Vec<String>,
    /// The origins as they are written, so that they are the same for every node and every command.
    pub origins: BTreeSet<String>,
}

/// A domain of this node's file, with the id that it was given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServedDomain {
    pub id: u32,
    pub identity: DomainIdentity,
}

/// The owner of an id, as the last file that had it described it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Site {
    pub name: String,
    pub aliases: Vec<String>,
    pub former_names: BTreeSet<String>,
    pub origins: BTreeSet<String>,
    /// Its index in `domains`, or `None` once it has been removed.
    pub position: Option<usize>,
    /// Orders two versions of the site.
    stamp: u64,
    /// When a fleet first had it. Of two sites that were given one id, the fleet keeps the older.
    shared_since: Option<u64>,
}

impl Site {
    pub fn names(&self) -> impl Iterator<Item = &String> {
        [&self.name].into_iter().chain(&self.aliases)
    }

    fn has_had(&self, name: &String) -> bool {
        self.names().any(|own| own == name) || self.former_names.contains(name)
    }

    fn is_version_of(&self, other: &Self) -> bool {
        self.names().chain(&self.former_names).any(|name| other.has_had(name))
    }

    fn merged_with(&self, other: &Self) -> Self {
        let mut site = if self.stamp > other.stamp { self.clone() } else { other.clone() };
        for version in [self, other] {
            site.former_names.extend(version.former_names.iter().chain([&version.name]).cloned());
        }
        site.former_names.remove(&site.name);
        site.shared_since = self.shared_since.into_iter().chain(other.shared_since).min();
        site
    }
}

impl DomainRegistry {
    pub fn to_json(&self) -> String {
        to_json(self)
    }

    /// The sites that have not been removed.
    pub fn current(&self) -> impl Iterator<Item = (u32, &Site)> {
        self.sites.iter().filter(|(_, site)| site.position.is_some()).map(|(id, site)| (*id, site))
    }

    /// Every site, the last changed last.
    pub fn by_age(&self) -> Vec<(u32, &Site)> {
        let mut sites: Vec<_> = self.sites.iter().map(|(id, site)| (*id, site)).collect();
        sites.sort_by_key(|(_, site)| site.stamp);
        sites
    }

    /// Makes `served` the current list of sites.
    pub fn record(&mut self, served: Vec<ServedDomain>) {
        let now = Timestamp::now().0;
        let ids: BTreeSet<_> = served.iter().map(|domain| domain.id).collect();
        for (id, site) in &mut self.sites {
            if !ids.contains(id) && site.position.take().is_some() {
                site.stamp = now.max(site.stamp + 1);
            }
        }
        for (position, ServedDomain { id, identity }) in served.iter().enumerate() {
            let Some((name, aliases)) = identity.names.split_first() else { continue };
            let old = self.sites.get(id);
            let mut site = Site {
                name: name.clone(),
                aliases: aliases.to_vec(),
                former_names: old.map(|old| old.former_names.clone()).unwrap_or_default(),
                origins: identity.origins.clone(),
                position: Some(position),
                stamp: old.map_or(0, |old| old.stamp),
                shared_since: old.and_then(|old| old.shared_since),
            };
            if old != Some(&site) {
                site.stamp = now.max(site.stamp + 1);
                self.sites.insert(*id, old.map_or(site.clone(), |old| site.merged_with(old)));
            }
        }
        self.served = served;
    }

    /// Whether the served domains still have the ids that their sites have. Only a merge can make this false.
    pub fn confirms_served(&self) -> bool {
        let is_known = |domain: &ServedDomain| {
            self.sites.get(&domain.id).is_some_and(|site| site.has_had(&domain.identity.names[0]))
        };
        let current: BTreeMap<_, _> = self.current().map(|(id, site)| (&site.name, id)).collect();
        let current_id = |domain: &ServedDomain| current.get(&domain.identity.names[0]).copied();
        // A node that has other sites in its file is ahead of this one or behind it, and says nothing about this file.
        let has_same_sites =
            current.len() == self.served.len() && self.served.iter().all(|own| current_id(own).is_some());
        let is_renumbered = |own: &ServedDomain| own.identity.written_id.is_none() && current_id(own) != Some(own.id);
        self.served.iter().all(is_known) && !(has_same_sites && self.served.iter().any(is_renumbered))
    }

    /// Adds the fleet's sites. It gives the sites of this copy that had to give way, because the fleet has their id for
    /// another site, or another id for their name.
    pub fn merge(&mut self, fleet: &Self) -> BTreeMap<u32, Site> {
        let mut own = std::mem::take(&mut self.sites);
        let mut theirs = BTreeMap::new();
        for (id, site) in &fleet.sites {
            match own.get(id).filter(|known| known.is_version_of(site)) {
                Some(known) => {
                    self.sites.insert(*id, known.merged_with(site));
                    own.remove(id);
                }
                None => drop(theirs.insert(*id, site.clone())),
            }
        }
        // The oldest go first, so that a site which has itself given way displaces no other. A tie goes to the fleet.
        let mut rivals: Vec<_> = theirs.into_iter().map(|(id, site)| (id, site, false)).collect();
        rivals.extend(own.into_iter().map(|(id, site)| (id, site, true)));
        rivals.sort_by_key(|(_, site, _)| site.shared_since.unwrap_or(u64::MAX));
        let mut kept_names = BTreeSet::new();
        let mut displaced = BTreeMap::new();
        for (id, site, is_own) in rivals {
            if !self.sites.contains_key(&id) && !kept_names.contains(&(site.name.clone(), !is_own)) {
                kept_names.insert((site.name.clone(), is_own));
                self.sites.insert(id, site);
            } else if is_own {
                displaced.insert(id, site);
            }
        }
        displaced
    }

    /// The registry as Redis is to have it.
    pub fn to_shared(&self) -> Self {
        let now = Timestamp::now().0;
        let mut sites = self.sites.clone();
        sites.values_mut().for_each(|site| _ = site.shared_since.get_or_insert(now));
        Self { sites, served: Vec::new() }
    }
}

impl Store {
    /// It is empty until a configuration has been served from this store.
    pub fn domain_registry(&self) -> Result<DomainRegistry> {
        let found = self.connection.query_row("SELECT registry FROM domain_registry", [], |row| from_json(row, 0));
        Ok(found.optional()?.unwrap_or_default())
    }

    pub fn put_domain_registry(&mut self, registry: &DomainRegistry) -> Result<()> {
        let transaction = self.transaction()?;
        transaction.execute("INSERT OR REPLACE INTO domain_registry VALUES (1, ?)", [registry.to_json()])?;
        transaction.commit()
    }

    /// The domains for which something was made or changed through the API or the console.
    pub fn domains_with_changes(&self) -> Result<BTreeSet<u32>> {
        let cancelled: BTreeMap<_, _> =
            self.domains()?.into_iter().filter_map(|domain| Some((domain.id, domain.cancelled_status?))).collect();
        let mut records = self.records(None)?;
        records.retain(|stored| match &stored.record {
            Record::Status { domain, .. } => cancelled.get(domain) != Some(&stored.stamp),
            _ => true,
        });
        Ok(records.iter().flat_map(|stored| stored.record.domains()).collect())
    }

    /// Those domains, and the ones that have an expiring record in effect.
    pub fn domains_with_data(&self, now: Timestamp) -> Result<BTreeSet<u32>> {
        let mut query = self.connection.prepare("SELECT DISTINCT domain_id FROM expiring WHERE until > ?")?;
        let mut ids = query.query_map([micros(now)], |row| row.get(0))?.collect::<Result<BTreeSet<_>>>()?;
        ids.extend(self.domains_with_changes()?);
        Ok(ids)
    }
}
