//! This node's copy of the ledger: the rules, domain statuses and signing key that a fleet shares.
//!
//! Each entry has a stamp and the higher stamp wins, and a deleted rule keeps its entry. Any two copies can therefore
//! be merged, so any node can refill an empty Redis.

use std::collections::{BTreeMap, HashMap, HashSet};

use rusqlite::{OptionalExtension, params};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Result, Store, unreadable};
use crate::util::signing::stable_hash;
use crate::util::time::Timestamp;

const KEY_NAME: &str = "signing-key";

/// One change to a rule, to a domain's status or to the fleet's signing key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Edit {
    /// Creates or replaces a rule, or deletes it if there is no body.
    Rule {
        id: u64,
        domain: u32,
        body: Option<Value>,
    },
    Status {
        domain: u32,
        change: Option<(String, String)>,
    },
    SigningKey {
        key: String,
    },
}

/// An edit, with the stamp that orders it among other edits of the same thing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub stamp: u64,
    pub edit: Edit,
}

/// Entries by name. A rule's name here is not its id, because two nodes that have never met may have used the same id.
pub type Ledger = BTreeMap<String, Entry>;

impl Entry {
    fn supersedes(&self, other: Option<&Self>) -> bool {
        other.is_none_or(|other| {
            self.stamp > other.stamp || self.stamp == other.stamp && self.to_json() > other.to_json()
        })
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    fn rule_id(&self) -> Option<u64> {
        if let Edit::Rule { id, .. } = self.edit { Some(id) } else { None }
    }

    fn live_rule_id(&self) -> Option<u64> {
        self.rule_id().filter(|_| matches!(self.edit, Edit::Rule { body: Some(_), .. }))
    }

    /// Changes the rule's id. It gives the old and the new id, if they differ.
    fn move_to(&mut self, new: u64) -> Option<(u64, u64)> {
        let Edit::Rule { id, .. } = &mut self.edit else { return None };
        let old = std::mem::replace(id, new);
        self.stamp += u64::from(old != new);
        (old != new).then_some((old, new))
    }

    fn after(previous: Option<&Self>, edit: Edit) -> Self {
        Self { stamp: previous.map_or(0, |previous| previous.stamp.saturating_add(1)).max(Timestamp::now().0), edit }
    }
}

fn entry_in(row: &rusqlite::Row<'_>) -> Result<(String, Entry)> {
    Ok((row.get(0)?, serde_json::from_str(row.get_ref(1)?.as_str()?).map_err(|error| unreadable(1, error))?))
}

impl Store {
    pub fn ledger(&self) -> Result<Ledger> {
        self.connection.prepare("SELECT name, entry FROM ledger")?.query_map([], entry_in)?.collect()
    }

    fn entry(&self, name: &str) -> Result<Option<Entry>> {
        let found = self.connection.query_row("SELECT name, entry FROM ledger WHERE name = ?", [name], entry_in);
        Ok(found.optional()?.map(|(_, entry)| entry))
    }

    pub fn fleet_key(&self) -> Result<Option<String>> {
        Ok(self
            .entry(KEY_NAME)?
            .and_then(|entry| if let Edit::SigningKey { key } = entry.edit { Some(key) } else { None }))
    }

    /// Turns edits into entries that supersede the stored ones. It stores nothing.
    pub fn stamp(&self, edits: Vec<Edit>) -> Result<Ledger> {
        let stamped = edits.into_iter().map(|edit| {
            let name = match &edit {
                Edit::Rule { id, .. } => {
                    let mut query = self.connection.prepare("SELECT name, entry FROM ledger WHERE rule_id = ?")?;
                    let known = query.query_map([id.cast_signed()], entry_in)?.collect::<Result<Vec<_>>>()?;
                    let live = known.into_iter().find(|(_, entry)| entry.live_rule_id().is_some());
                    live.map_or_else(|| format!("rule-{:032x}", rand::random::<u128>()), |(name, _)| name)
                }
                Edit::Status { domain, .. } => format!("status-{domain}"),
                Edit::SigningKey { .. } => KEY_NAME.into(),
            };
            let entry = Entry::after(self.entry(&name)?.as_ref(), edit);
            Ok((name, entry))
        });
        stamped.collect()
    }

    /// Stores and applies the entries that supersede this node's, in one transaction. It gives whether there were any.
    pub fn merge_entries(&self, entries: &Ledger) -> Result<bool> {
        let (transaction, mut newer) = (self.connection.unchecked_transaction()?, Vec::new());
        for (name, entry) in entries {
            let previous = self.entry(name)?;
            if entry.supersedes(previous.as_ref()) {
                // Every old row is deleted before any is inserted, because an id may pass from one rule to another.
                let vacated = previous.as_ref().and_then(Entry::live_rule_id).map(u64::cast_signed);
                self.connection.execute("DELETE FROM rules WHERE id = ?", [vacated])?;
                newer.push((name, entry));
            }
        }
        for (name, entry) in &newer {
            let row = params![name, entry.rule_id().map(u64::cast_signed), entry.to_json()];
            self.connection.execute("INSERT OR REPLACE INTO ledger (name, rule_id, entry) VALUES (?, ?, ?)", row)?;
            if !matches!(entry.edit, Edit::Rule { body: None, .. }) {
                self.apply_edit(&entry.edit)?;
            }
        }
        transaction.commit().map(|()| !newer.is_empty())
    }

    /// Adds to the ledger the changes that were made while this node was in no fleet. If the ledger has no signing key,
    /// it adds `own_key`.
    pub fn record_local_edits(&self, own_key: &str) -> Result<()> {
        let (ledger, mut entries, mut edits) = (self.ledger()?, Ledger::new(), Vec::new());
        let mut recorded: HashMap<_, _> =
            ledger.values().filter_map(|entry| Some((entry.live_rule_id()?, &entry.edit))).collect();
        for rule in self.rule_rows("")? {
            // The name is a hash of the content, so that copies of one data directory agree. The stamp is zero, so that
            // the fleet's edits win.
            let name = format!(
                "rule-{:032x}",
                stable_hash(&[&rule.id.to_be_bytes(), &rule.domain.to_be_bytes(), rule.body.to_string().as_bytes()])
            );
            let edit = Edit::Rule { id: rule.id, domain: rule.domain, body: Some(rule.body) };
            match recorded.remove(&rule.id) {
                None => drop(entries.insert(name, Entry { stamp: 0, edit })),
                Some(known) => edits.extend((*known != edit).then_some(edit)),
            }
        }
        edits.extend(recorded.into_keys().map(|id| Edit::Rule { id, domain: 0, body: None }));
        for domain in self.domains()? {
            let name = format!("status-{}", domain.id);
            let ended_at =
                domain.status_change.as_ref().filter(|(from, to)| from == to).map(|(status, _)| status.clone());
            let edit = Edit::Status { domain: domain.id, change: domain.status_change.filter(|_| ended_at.is_none()) };
            match ledger.get(&name).map(|known| &known.edit) {
                None if matches!(edit, Edit::Status { change: None, .. }) => {}
                None => drop(entries.insert(name, Entry { stamp: 0, edit })),
                // While a new file is rolled out, the change still holds on the nodes that have the old one.
                Some(Edit::Status { change: Some((from, _)), .. })
                    if ended_at.is_some_and(|status| status != *from) => {}
                Some(known) => edits.extend((*known != edit).then_some(edit)),
            }
        }
        // The oldest key wins, so that a new node cannot invalidate every visitor's challenge pass.
        let key = Entry { stamp: (1 << 53) - Timestamp::now().0, edit: Edit::SigningKey { key: own_key.to_owned() } };
        entries.extend((!ledger.contains_key(KEY_NAME)).then(|| (KEY_NAME.into(), key)));
        entries.extend(self.stamp(edits)?);
        self.merge_entries(&entries).map(drop)
    }

    /// Gives the entries that the fleet lacks, and the old and new id of each rule that is renumbered because the fleet
    /// uses its id for another. No rule is given one of the `file_ids`.
    pub fn missing_from(&self, fleet: &Ledger, file_ids: &HashSet<u64>) -> Result<(Ledger, Vec<(u64, u64)>)> {
        let mut newer = self.ledger()?;
        newer.retain(|name, entry| entry.supersedes(fleet.get(name)));
        let others = fleet.iter().filter(|(name, entry)| entry.live_rule_id().is_some() || !newer.contains_key(*name));
        let taken: HashSet<_> = others.filter_map(|(_, entry)| entry.rule_id()).collect();
        let mut last = fleet.values().filter_map(Entry::rule_id).fold(self.last_rule_id()?, u64::max);
        let (mut new_rules, mut moves) = (Vec::new(), Vec::new());
        for (name, entry) in newer.iter_mut().filter(|(_, entry)| entry.live_rule_id().is_some()) {
            match fleet.get(name).and_then(Entry::live_rule_id) {
                // Another node may have moved it while this one was away.
                Some(id) => moves.extend(entry.move_to(id)),
                None => new_rules.push(entry),
            }
        }
        new_rules.sort_by_key(|entry| entry.rule_id());
        // Once one has moved, those after it do too, since the order of rules is that of their ids.
        for entry in new_rules.into_iter().skip_while(|entry| entry.rule_id().is_none_or(|id| !taken.contains(&id))) {
            last += 1;
            while file_ids.contains(&last) {
                last += 1;
            }
            moves.extend(entry.move_to(last));
        }
        Ok((newer, moves))
    }
}
