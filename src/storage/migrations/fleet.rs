//! Redis. The keys of format 1 are copied and left as they are, so that the nodes of an old release keep working.
//!
//! The new ledger is written last, in one step, and no node uses the new keys until it exists. So a copy that is cut
//! short is simply made again, and any number of nodes may copy at once.

use std::collections::HashMap;

use redis::{ConnectionLike, RedisResult, cmd};

use super::ledger::OldEntry;
use crate::storage::fleet::Fleet;

/// The keys to copy, each with the command that reads it.
const KEYS: [(&str, &str); 6] = [
    ("penalties", "HSCAN"),
    ("penalty-ends", "ZSCAN"),
    ("tags", "HSCAN"),
    ("tag-ends", "ZSCAN"),
    ("solutions", "ZSCAN"),
    ("visitors", "ZSCAN"),
];
const START_LEDGER: &str = "if redis.call('HSETNX', KEYS[1], 'epoch', ARGV[1]) == 1 then
    for at = 2, #ARGV, 2 do redis.call('HSET', KEYS[1], ARGV[at], ARGV[at + 1]) end end";

pub fn upgrade_fleet(fleet: &Fleet, connection: &mut impl ConnectionLike) -> RedisResult<()> {
    let ledger = fleet.key_in(2, "ledger");
    if cmd("HGET").arg(&ledger).arg("epoch").query::<Option<String>>(connection)?.is_some() {
        return Ok(());
    }
    let old: HashMap<String, String> = cmd("HGETALL").arg(fleet.key_in(1, "ledger")).query(connection)?;
    if old.is_empty() {
        return Ok(());
    }
    let mut start = cmd("EVAL");
    start.arg(START_LEDGER).arg(1).arg(&ledger).arg(format!("{:016x}", rand::random::<u64>()));
    for (field, json) in old.iter().filter(|(field, _)| field.starts_with("entry:")) {
        let entry = serde_json::from_str(json).and_then(OldEntry::upgrade).map_err(|error| {
            std::io::Error::other(format!("the rules that an earlier release shared cannot be read: {error}"))
        })?;
        start.arg(field).arg(entry.to_json());
    }
    for (name, scan) in KEYS {
        let keys = [ledger.clone(), fleet.key_in(1, name), fleet.key_in(2, name), fleet.key_in(2, "floods")];
        let mut copy = cmd("EVAL");
        copy.arg(include_str!("copy.lua")).arg(keys.len()).arg(&keys).arg(name).arg(scan);
        let mut cursor = 0;
        while let next @ 1.. = copy.clone().arg(cursor).query::<u64>(connection)? {
            cursor = next;
        }
    }
    start.exec(connection)
}
