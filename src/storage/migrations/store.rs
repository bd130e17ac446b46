//! `celwall.db`. In format 1 the tables `rules` and `domains` had what was in force. The table `ledger` had a second copy
//! for the fleet, which lacked the changes that were made outside one.

use std::collections::{BTreeMap, HashMap};
use std::error::Error;

use rusqlite::Connection;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::DOMAIN_FLAG;
use super::ledger::{OldEdit, OldEntry};
use crate::engine::Status;
use crate::state::{Client, FloodRecord, LastingTag, TagOwner};
use crate::storage::record::Record;
use crate::storage::store::{Store, StoredDomain, from_json};
use crate::util::signing::stable_hash;
use crate::util::time::Timestamp;

type OldLedger = BTreeMap<String, OldEntry>;

/// Copies everything into `new`, which is empty.
pub fn upgrade_store(old: &Connection, new: &mut Store) -> Result<(), Box<dyn Error>> {
    // A server of the old release may be writing while a command reads.
    let old = &old.unchecked_transaction()?;
    let mut ledger = select(old, "json_array(name, json(entry)) FROM ledger")?.into_iter().collect();
    add_rules(old, &mut ledger)?;
    let domains = add_statuses(old, &mut ledger)?;
    let entries = ledger.into_iter().map(|(name, entry)| Ok((name, entry.upgrade()?)));
    new.merge_entries(&entries.collect::<serde_json::Result<_>>()?)?;
    new.put_domains(&domains.iter().collect::<Vec<_>>())?;
    new.put_expiring(&penalties_and_floods(old)?)?;
    // 0.1 had no lasting tags.
    if old.table_exists(None, "tags_v1")? {
        new.put_expiring(&tags(old)?)?;
    }
    Ok(())
}

/// Runs a query whose one column is JSON.
fn select<T: DeserializeOwned>(old: &Connection, query: &str) -> rusqlite::Result<Vec<T>> {
    old.prepare(&format!("SELECT {query}"))?.query_map([], |row| from_json(row, 0))?.collect()
}

/// Brings an entry up to date with what was in force. A new entry gets the stamp 0, so that a fleet's edits win.
fn amend(ledger: &mut OldLedger, name: String, edit: OldEdit) {
    let stamp = match ledger.get(&name) {
        Some(known) if known.edit == edit => return,
        Some(known) => Timestamp::now().0.max(known.stamp.saturating_add(1)),
        None => 0,
    };
    ledger.insert(name, OldEntry { stamp, edit });
}

fn add_rules(old: &Connection, ledger: &mut OldLedger) -> rusqlite::Result<()> {
    let live = ledger.iter().filter_map(|(name, entry)| match entry.edit {
        OldEdit::Rule { id, body: Some(_), .. } => Some((id, name.clone())),
        _ => None,
    });
    let mut names: HashMap<_, _> = live.collect();
    // The highest id that was ever given out gets an entry even if its rule is gone, so that it is not reused.
    let query = "json_array(id, domain_id, json(body)) FROM rules UNION ALL SELECT json_array(seq, 0, null)
        FROM sqlite_sequence WHERE name = 'rules' AND seq NOT IN (SELECT id FROM rules)
        AND seq > (SELECT coalesce(max(rule_id), 0) FROM ledger)";
    for (id, domain, body) in select::<(u64, u32, Value)>(old, query)? {
        // An old release gave it this name on joining, so a fleet knows the rules of a copied data directory.
        let hash = stable_hash(&[&id.to_be_bytes(), &domain.to_be_bytes(), body.to_string().as_bytes()]);
        let name = names.remove(&id).unwrap_or_else(|| format!("rule-{hash:032x}"));
        let body = (!body.is_null()).then_some(body);
        amend(ledger, name, OldEdit::Rule { id, domain, body });
    }
    names.into_iter().for_each(|(id, name)| amend(ledger, name, OldEdit::Rule { id, domain: 0, body: None }));
    Ok(())
}

fn add_statuses(old: &Connection, ledger: &mut OldLedger) -> rusqlite::Result<Vec<StoredDomain>> {
    let rows: Vec<(u32, u64, Option<Status>, Option<Status>)> =
        select(old, "json_array(id, first_seen, file_status, status) FROM domains")?;
    let domains = rows.into_iter().map(|(id, first_seen, file_status, status)| {
        let name = format!("status-{id}");
        let change = file_status.zip(status);
        // A change that an edit of the file had cancelled was stored as one from the new status to itself.
        let is_cancelled = change.is_some_and(|(from, to)| from == to);
        let cancelled_status = ledger.get(&name).filter(|_| is_cancelled).map(|entry| entry.stamp);
        if !is_cancelled && (change.is_some() || ledger.contains_key(&name)) {
            amend(ledger, name, OldEdit::Status { domain: id, change });
        }
        StoredDomain { id, first_seen: Timestamp(first_seen), cancelled_status }
    });
    Ok(domains.collect())
}

fn penalties_and_floods(old: &Connection) -> rusqlite::Result<Vec<Record>> {
    let query =
        "json_array(json_array(domain_id, network, json(iif(enforced, 'true', 'false'))), json_object('since', since,
        'until', until, 'last_seen', last_seen, 'rule_id', rule_id, 'lifted_at', pardoned)) FROM penalties";
    let records = select(old, query)?.into_iter().map(|((domain, network, enforced), penalty)| {
        if domain & DOMAIN_FLAG == 0 {
            return Record::Penalty { client: Client { domain, network, enforced }, penalty };
        }
        Record::Flood(FloodRecord {
            domain: domain & !DOMAIN_FLAG,
            since: penalty.since,
            until: penalty.until,
            baseline: penalty.rule_id,
            ended_at: penalty.lifted_at,
        })
    });
    Ok(records.collect())
}

fn tags(old: &Connection) -> rusqlite::Result<Vec<Record>> {
    let query = "json_array(domain_id, hex(session), name, network, since, until, rule_id) FROM tags_v1";
    let rows: Vec<(_, String, _, _, _, _, _)> = select(old, query)?;
    let tags = rows.into_iter().map(|(domain, session, name, network, since, until, rule_id)| {
        // The session is empty for a tag on an address.
        let owner = u128::from_str_radix(&session, 16)
            .map_or(TagOwner::Address(network), |id| TagOwner::Session(id.to_be_bytes()));
        LastingTag { domain, owner, name, network, since: Timestamp(since), until: Timestamp(until), rule_id }
    });
    Ok(tags.map(Record::Tag).collect())
}
