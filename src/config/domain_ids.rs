//! Works out which site each domain of the file is, and so its id. An edit that can be read in two ways is refused if
//! the readings differ in what happens to stored data.
//!
//! The evidence is taken from the strongest to the weakest: a written `id`, the name, the aliases, the names of removed
//! sites, and then, for a domain whose names are all new, its origin and its position.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::document::{Location, Problem, Problems};
use crate::storage::store::{DomainIdentity, DomainRegistry, ServedDomain, Site};

/// How many sites a refusal offers for one domain.
const MAX_CHOICES: usize = 5;

/// What is known of the domains that were served before.
#[derive(Default)]
pub struct DomainHistory {
    pub registry: DomainRegistry,
    /// The ids that the store has seen, which includes those from before it had a registry.
    pub seen: BTreeSet<u32>,
    /// The ids that have stored data.
    pub with_data: BTreeSet<u32>,
    /// Without a registry, the name that the latest events give each id.
    pub names_in_events: BTreeMap<u32, String>,
}

/// A domain of the file, before it has an id.
pub struct Listing {
    pub identity: DomainIdentity,
    /// The location of its `id` if it has one, and otherwise of its name. A file without `domains` has none.
    pub location: Option<Location>,
}

impl Listing {
    fn name(&self) -> &String {
        &self.identity.names[0]
    }

    fn locate(&self, problem: Problem) -> Problem {
        Problem { location: self.location.clone(), ..problem }
    }
}

/// Gives the registry with the listings as its served domains, in their order.
pub fn assign(listings: &[Listing], history: &DomainHistory, problems: &mut Problems) -> DomainRegistry {
    let mut registry = history.registry.clone();
    let identities = listings.iter().map(|listing| &listing.identity);
    // Recording an unchanged file would undo, for the whole fleet, the edit that another node has already loaded.
    if identities.clone().eq(registry.served.iter().map(|domain| &domain.identity)) && registry.confirms_served() {
        return registry;
    }
    let ids = if registry.sites.is_empty() {
        by_position(listings, history, problems)
    } else {
        Matching::new(listings, history).run(problems)
    };
    let mut taken = BTreeSet::new();
    for (listing, id) in listings.iter().zip(&ids).filter(|(_, id)| !taken.insert(**id)) {
        let unused = unused_id(1, |id| ids.contains(&id) || history.has_used(id));
        let problem = Problem::error(format!("another domain already has the id {id}"));
        problems.add(listing.locate(problem).help(format!("write `id: {unused}` on the domain that is new")));
    }
    registry
        .record(ids.into_iter().zip(identities.cloned()).map(|(id, identity)| ServedDomain { id, identity }).collect());
    registry
}

impl DomainHistory {
    fn has_used(&self, id: u32) -> bool {
        self.registry.sites.contains_key(&id) || self.seen.contains(&id) || self.with_data.contains(&id)
    }
}

fn unused_id(from: u32, is_used: impl Fn(u32) -> bool) -> u32 {
    (from..).find(|id| !is_used(*id)).unwrap_or(from)
}

/// Without a registry a domain's id is its position, as it was for whatever the store already holds. Only the events
/// can show that the list has been edited since.
fn by_position(listings: &[Listing], history: &DomainHistory, problems: &mut Problems) -> Vec<u32> {
    let ids: Vec<_> = listings.iter().zip(1..).map(|(listing, at)| listing.identity.written_id.unwrap_or(at)).collect();
    let ids_in_events: HashMap<_, _> = history.names_in_events.iter().map(|(id, name)| (name, *id)).collect();
    let is_listed = |name: &String| listings.iter().any(|listing| listing.identity.names.contains(name));
    let is_written = |id| listings.iter().any(|listing| listing.identity.written_id == Some(id));
    let mut unused = 0;
    for (listing, id) in listings.iter().zip(&ids).filter(|(listing, _)| listing.identity.written_id.is_none()) {
        let Some(name) = listing.identity.names.first() else { continue };
        let (message, help) = match (ids_in_events.get(name), history.names_in_events.get(id)) {
            (Some(old), _) if old != id && [old, id].iter().any(|id| history.with_data.contains(id)) => (
                format!("the stored events show `{name}` with the id {old}, but its position gives it the id {id}"),
                format!(
                    "write `id: {old}` to keep the stored data that it had then, \
                     or `id: {id}` if it has had that id since"
                ),
            ),
            // In a list that is no shorter, a name that is gone has most likely been changed in place.
            (None, Some(owner))
                if history.with_data.contains(id)
                    && !listing.identity.names.contains(owner)
                    && (is_listed(owner) || listings.len() < history.seen.len()) =>
            {
                unused = unused_id(unused + 1, |id| history.has_used(id) || is_written(id));
                (
                    format!(
                        "the position of `{name}` gives it the id {id}, \
                         but the stored events show `{owner}` with that id"
                    ),
                    format!("write `id: {unused}` if it is new, or `id: {id}` to give it the stored data of that id"),
                )
            }
            _ => continue,
        };
        let help = format!("{help}; every other domain that has moved needs its earlier position as its `id`");
        problems.add(listing.locate(Problem::error(message).help(help)));
    }
    ids
}

/// The state of matching the listings, which it knows by their index, to the registry's sites.
struct Matching<'a> {
    listings: &'a [Listing],
    history: &'a DomainHistory,
    sites: &'a BTreeMap<u32, Site>,
    ids: Vec<Option<u32>>,
    /// The listing that has each id.
    owners: HashMap<u32, usize>,
    /// For each listing that cannot be told, the sites that it may be.
    doubts: BTreeMap<usize, Vec<u32>>,
}

impl<'a> Matching<'a> {
    fn new(listings: &'a [Listing], history: &'a DomainHistory) -> Self {
        let ids: Vec<_> = listings.iter().map(|listing| listing.identity.written_id).collect();
        let owners = ids.iter().enumerate().filter_map(|(index, id)| Some(((*id)?, index))).collect();
        Self { listings, history, sites: &history.registry.sites, ids, owners, doubts: BTreeMap::new() }
    }

    fn run(mut self, problems: &mut Problems) -> Vec<u32> {
        let registry = &self.history.registry;
        let current: Vec<_> = registry.current().collect();
        let removed: Vec<_> = registry.by_age().into_iter().filter(|(_, site)| site.position.is_none()).collect();
        self.check_written_ids(&current, problems);
        self.match_names(&current, false);
        self.match_names(&current, true);
        self.match_names(&removed, false);
        self.match_names(&removed, true);
        self.doubt_merges();
        self.doubt_moved_origins(&current);
        self.match_renames(&current, problems);
        self.finish(&current, problems)
    }

    fn has_data(&self, id: u32) -> bool {
        self.history.with_data.contains(&id)
    }

    fn give(&mut self, index: usize, id: u32) {
        self.ids[index] = Some(id);
        self.owners.insert(id, index);
    }

    fn doubt(&mut self, index: usize, sites: impl IntoIterator<Item = u32>) {
        let known = self.doubts.entry(index).or_default();
        for id in sites {
            if !known.contains(&id) && known.len() < MAX_CHOICES {
                known.push(id);
            }
        }
    }

    fn unmatched(&self) -> Vec<usize> {
        (0..self.ids.len()).filter(|index| self.ids[*index].is_none() && !self.doubts.contains_key(index)).collect()
    }

    /// The current sites that no listing has been found for.
    fn gone(&self) -> Vec<(u32, &'a Site)> {
        self.history.registry.current().filter(|(id, _)| !self.owners.contains_key(id)).collect()
    }

    /// The listings that have been matched by their names, each with its id.
    fn matched(&self) -> Vec<(usize, u32)> {
        let ids = self.ids.iter().enumerate().filter_map(|(index, id)| Some((index, (*id)?)));
        ids.filter(|(index, _)| self.listings[*index].identity.written_id.is_none()).collect()
    }

    fn unused_id(&self, from: u32) -> u32 {
        unused_id(from, |id| self.history.has_used(id) || self.owners.contains_key(&id))
    }

    /// A written id is the operator's word, unless the domain that has it now is still listed and has not been asked.
    fn check_written_ids(&self, current: &[(u32, &Site)], problems: &mut Problems) {
        let listed: HashMap<_, _> = self.listings.iter().map(|listing| (listing.name(), listing)).collect();
        let current_ids: HashMap<_, _> = current.iter().map(|(id, site)| (&site.name, *id)).collect();
        for listing in self.listings {
            let Some(id) = listing.identity.written_id else { continue };
            let name = listing.name();
            let stranger =
                self.sites.get(&id).filter(|site| !site.names().any(|own| listing.identity.names.contains(own)));
            let is_still_listed = |site: &Site| {
                site.position.is_some() && listed.get(&site.name).is_some_and(|own| own.identity.written_id.is_none())
            };
            let problem = match (stranger, current_ids.get(name)) {
                (Some(site), _) if is_still_listed(site) => {
                    let owner = &site.name;
                    let unused = self.unused_id(1);
                    Problem::error(format!("the id {id} belongs to `{owner}`")).help(format!(
                        "write `id: {}` here; or, to give `{name}` the stored data of `{owner}`, \
                         write `id: {unused}` on `{owner}`",
                        current_ids.get(name).unwrap_or(&unused)
                    ))
                }
                (_, Some(&old)) if old != id && self.has_data(old) => {
                    Problem::warning(format!("`{name}` had the id {old}, and its stored data stays with that id"))
                        .help(format!("write `id: {old}` to keep it"))
                }
                (Some(site), _) if self.has_data(id) => Problem::warning(format!(
                    "`{name}` takes over the stored data of `{}`, which had the id {id}",
                    site.name
                )),
                _ => continue,
            };
            problems.add(listing.locate(problem));
        }
    }

    /// Matches listings to those of `sites` that share a name with them. Of two sites with one name, the later counts.
    fn match_names(&mut self, sites: &[(u32, &Site)], with_aliases: bool) {
        let count = if with_aliases { usize::MAX } else { 1 };
        let free = sites.iter().filter(|(id, _)| !self.owners.contains_key(id));
        let by_name: HashMap<_, _> =
            free.flat_map(|(id, site)| site.names().take(count).map(move |name| (name, *id))).collect();
        let mut claims = Vec::new();
        let mut claimants = HashMap::<u32, usize>::new();
        for index in self.unmatched() {
            let names = self.listings[index].identity.names.iter().take(count);
            let ids: BTreeSet<_> = names.filter_map(|name| by_name.get(name).copied()).collect();
            ids.iter().for_each(|id| *claimants.entry(*id).or_default() += 1);
            claims.push((index, ids));
        }
        for (index, ids) in claims {
            let is_contested = ids.len() > 1 || ids.iter().any(|id| claimants[id] > 1);
            if is_contested && ids.iter().any(|id| self.has_data(*id)) {
                self.doubt(index, ids);
            } else if let Some(id) = ids.into_iter().find(|id| !self.owners.contains_key(id)) {
                self.give(index, id);
            }
        }
    }

    /// A domain that takes in another site's name can keep the data of only one of the two.
    fn doubt_merges(&mut self) {
        let gone = self.gone().into_iter().filter(|(id, _)| self.has_data(*id));
        let by_name: HashMap<_, _> = gone.flat_map(|(id, site)| site.names().map(move |name| (name, id))).collect();
        for (index, id) in self.matched() {
            for absorbed in self.listings[index].identity.names.iter().filter_map(|name| by_name.get(name)) {
                self.doubt(index, [id, *absorbed]);
            }
        }
    }

    /// The listing that has the site's origins, if no other listing has them and no other site had them.
    fn heir_of_origins(&self, site: &Site, current: &[(u32, &Site)]) -> Option<usize> {
        let mut heirs = (0..self.listings.len()).filter(|index| self.listings[*index].identity.origins == site.origins);
        let heir = heirs.next().filter(|_| !site.origins.is_empty() && heirs.next().is_none())?;
        (current.iter().filter(|(_, other)| other.origins == site.origins).count() == 1).then_some(heir)
    }

    /// Finds the sites whose name says one thing and whose origin says another, as when `*` gives way to a real name
    /// and stays for the other hosts.
    fn doubt_moved_origins(&mut self, current: &[(u32, &Site)]) {
        for (id, site) in current.iter().filter(|(id, _)| self.history.with_data.contains(id)) {
            let owner = self.owners.get(id).map(|index| (*index, &self.listings[*index].identity));
            if owner.is_some_and(|(_, owner)| owner.written_id.is_some() || owner.origins == site.origins) {
                continue;
            }
            let Some(heir) = self.heir_of_origins(site, current) else { continue };
            match (owner, self.ids[heir]) {
                (Some((owner, _)), None) => [owner, heir].into_iter().for_each(|index| self.doubt(index, [*id])),
                (None, Some(other))
                    if self.listings[heir].identity.written_id.is_none() && self.sites[&other].position.is_none() =>
                {
                    self.doubt(heir, [other, *id]);
                }
                _ => {}
            }
        }
    }

    /// A site that is gone and a domain whose names are all new are a rename or a replacement.
    fn match_renames(&mut self, current: &[(u32, &Site)], problems: &mut Problems) {
        let is_in_place = |index: usize, id: u32| self.sites.get(&id).is_some_and(|site| site.position == Some(index));
        let kept_in_place =
            self.ids.iter().enumerate().filter(|(index, id)| id.is_some_and(|id| is_in_place(*index, id)));
        let is_only_change = current.len() == self.listings.len() && kept_in_place.count() + 1 == current.len();
        for (id, site) in self.gone() {
            let heir = self.heir_of_origins(site, current);
            let is_renamed = |index: &usize| {
                let listing = &self.listings[*index];
                let is_hinted = heir == Some(*index)
                    || is_only_change && site.position == Some(*index)
                    || site.former_names.contains(listing.name());
                is_hinted && listing.identity.origins == site.origins
            };
            let Some(index) = self.unmatched().into_iter().find(is_renamed) else { continue };
            self.give(index, id);
            if self.has_data(id) {
                let listing = &self.listings[index];
                let problem = Problem::warning(format!(
                    "`{}` has the origin of `{}`, so it is taken for the same site, \
                     and keeps the id {id} and its stored data",
                    listing.name(),
                    site.name
                ));
                let help =
                    format!("if it is another site, {}", advice(listing, &format!("`id: {}`", self.unused_id(1))));
                problems.add(listing.locate(problem).help(help));
            }
        }
        let mut at_stake = self.gone();
        at_stake.retain(|(id, _)| self.has_data(*id));
        for index in self.unmatched() {
            if !at_stake.is_empty() {
                at_stake.sort_by_key(|(_, site)| site.position.map(|position| position.abs_diff(index)));
                self.doubt(index, at_stake.iter().map(|(id, _)| *id));
            } else if let [(id, site)] = current
                && site.name == "*"
                && !self.owners.contains_key(id)
            {
                // The one site served every host, so naming its hosts does not end it.
                self.give(index, *id);
            }
        }
    }

    /// Gives the new sites their ids, and reports the doubts.
    fn finish(mut self, current: &[(u32, &Site)], problems: &mut Problems) -> Vec<u32> {
        let with_data = current.iter().filter(|(id, _)| self.history.with_data.contains(id));
        let by_alias: HashMap<_, _> =
            with_data.flat_map(|(id, site)| site.aliases.iter().map(move |alias| (alias, (*id, *site)))).collect();
        for (index, listing) in self.listings.iter().enumerate() {
            let name = listing.name();
            let is_in_doubt = self.doubts.contains_key(&index);
            if self.ids[index].is_some() && !is_in_doubt {
                continue;
            }
            let new = self.unused_id(index as u32 + 1);
            self.give(index, new);
            if is_in_doubt {
                let choices = self.doubts[&index]
                    .iter()
                    .map(|id| format!("`id: {id}` to give it the stored data of `{}`", self.sites[id].name));
                let choices = format!("{}, or `id: {new}` if it is a new site", choices.collect::<Vec<_>>().join(", "));
                let problem = Problem::error(format!(
                    "cannot tell which site `{name}` is, and so which stored rules, status and penalties it has"
                ));
                problems.add(listing.locate(problem).help(advice(listing, &choices)));
            } else if let Some((id, site)) = by_alias.get(name) {
                let problem = Problem::warning(format!(
                    "`{name}` was an alias of `{}`, and as a domain of its own it has none of that site's stored data",
                    site.name
                ));
                problems.add(
                    listing
                        .locate(problem)
                        .help(format!("`celwall export --domain {id}` prints that site's stored rules")),
                );
            }
        }
        self.ids.into_iter().flatten().collect()
    }
}

/// Tells the operator to write `lines`, for which a file without `domains` has no place.
fn advice(listing: &Listing, lines: &str) -> String {
    let first = if listing.location.is_some() { "" } else { "move the site into `domains` with `name: \"*\"`, and " };
    format!("{first}write {lines}")
}
