//! The binary messages that nodes exchange through `exchange.lua`: the records that expire, and what is kept only in
//! memory, such as counts and used challenge tickets.
//! Each starts with a letter. Numbers are big-endian, and times are microseconds as doubles, Lua's only numbers.
//!
//! | Letter | Then |
//! |---|---|
//! | `c`, to Redis | a counter's limiter, domain, subject, bucket length, limit, newest bucket, each (age, added, at least) |
//! | `c`, from Redis | limiter, domain, subject, bucket length, limit, newest bucket, eleven counts |
//! | `p`, or `f` when Redis announces a new lift | a penalty's domain, network, enforced, since, until, rule, time of the lift |
//! | `t` | a solved challenge's ticket, until. Redis keeps these in `solutions`. |
//! | `v` | a visitor who has a pass, until |
//! | `g` | a tag's since, until, rule, network, domain, whether it is on a session, owner, the name's length, name |
//! | `d` | for `distinct=`: limiter, domain, subject, limit, the value's hash, until |
//! | `o` | a flood's domain, since, until, baseline, time at which it was ended by hand |

use std::net::Ipv6Addr;

use bytes::{Buf, BufMut};
use redis::Cmd;

use super::{COUNTERS_FORMAT, Fleet};
use crate::state::{
    BUCKETS, Client, CounterKey, Counts, FloodRecord, LastingTag, Penalty, SeenValue, State, TagOwner, Ticket, Visitor,
};
use crate::storage::record::Record;
use crate::util::address;
use crate::util::time::Timestamp;

pub const SCRIPT: &str = include_str!("exchange.lua");

/// The records that a node sends in one call of the script.
#[derive(Default)]
pub struct Batch {
    records: Vec<Vec<u8>>,
    counted: Vec<CounterKey>,
    /// The counters that Redis is to delete.
    pub cleared: Vec<CounterKey>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.cleared.is_empty()
    }

    pub fn add_counts(&mut self, key: CounterKey, counts: &Counts) {
        self.counter(key, counts, |count| [count, 0]);
    }

    /// Raises Redis's counts to at least these, to restore what it has lost. Nothing counts twice if every node does
    /// so.
    pub fn raise_counts(&mut self, key: CounterKey, counts: &Counts) {
        self.counter(key, counts, |count| [0, count]);
    }

    fn counter(&mut self, key: CounterKey, counts: &Counts, columns: fn(u32) -> [u32; 2]) {
        let mut record = Vec::with_capacity(68);
        record.put_u8(b'c');
        put_key(&mut record, key);
        record.put_f64(counts.bucket_micros as f64);
        record.put_u32(counts.limit);
        record.put_f64(counts.newest as f64);
        for (age, count) in (0..).zip(counts.by_age).filter(|(_, count)| *count > 0) {
            record.put_u8(age);
            columns(count).into_iter().for_each(|number| record.put_u32(number));
        }
        self.records.push(record);
        self.counted.push(key);
    }

    pub fn add(&mut self, record: &Record) {
        match record {
            Record::Penalty { client, penalty } => self.add_penalty(*client, penalty),
            Record::Tag(tag) => self.add_tag(tag),
            Record::Flood(flood) => self.add_flood(flood),
            // These travel in the ledger.
            Record::Rule { .. }
            | Record::Exemption { .. }
            | Record::Policy { .. }
            | Record::Setting { .. }
            | Record::Status { .. }
            | Record::PageSet { .. }
            | Record::SigningKey { .. } => {}
        }
    }

    fn add_flood(&mut self, flood: &FloodRecord) {
        let mut record = vec![b'o'];
        record.put_u32(flood.domain);
        record.put_f64(flood.since.0 as f64);
        record.put_f64(flood.until.0 as f64);
        record.put_u64(flood.baseline);
        record.put_f64(flood.ended_at.0 as f64);
        self.records.push(record);
    }

    fn add_penalty(&mut self, client: Client, penalty: &Penalty) {
        let mut record = vec![b'p'];
        record.put_u32(client.domain);
        record.put_u128(address::bits(client.network));
        record.put_u8(client.enforced.into());
        record.put_f64(penalty.since.0 as f64);
        record.put_f64(penalty.until.0 as f64);
        record.put_u64(penalty.rule_id);
        record.put_f64(penalty.lifted_at.0 as f64);
        self.records.push(record);
    }

    pub fn add_ticket(&mut self, ticket: Ticket) {
        self.records.push(expiring_record(b't', ticket));
    }

    pub fn add_visitor(&mut self, visitor: Visitor) {
        self.records.push(expiring_record(b'v', visitor));
    }

    fn add_tag(&mut self, tag: &LastingTag) {
        let mut record = vec![b'g'];
        record.put_f64(tag.since.0 as f64);
        record.put_f64(tag.until.0 as f64);
        record.put_u64(tag.rule_id);
        record.put_u128(address::bits(tag.network));
        record.put_u32(tag.domain);
        let (is_session, owner) = match tag.owner {
            TagOwner::Address(network) => (false, address::bits(network).to_be_bytes()),
            TagOwner::Session(id) => (true, id),
        };
        record.put_u8(is_session.into());
        record.put_slice(&owner);
        record.put_u8(tag.name.len() as u8);
        record.put_slice(tag.name.as_bytes());
        self.records.push(record);
    }

    pub fn add_value(&mut self, value: SeenValue) {
        let mut record = vec![b'd'];
        put_key(&mut record, value.key);
        record.put_u32(value.limit);
        record.put_u64(value.hash);
        record.put_f64(value.until.0 as f64);
        self.records.push(record);
    }

    /// Adds the script's keys and arguments. A `number` of zero is for a batch that is never sent again.
    pub fn write_args(&self, call: &mut Cmd, fleet: &Fleet, node: u64, number: u64, state: &State) {
        let last_batch = format!("batch:{node:016x}");
        let names =
            ["feed", "penalties", "penalty-ends", "solutions", "visitors", "tags", "tag-ends", "floods", &last_batch];
        call.arg(names.len() + 1 + self.counted.len() + self.cleared.len());
        call.arg(&names.map(|name| fleet.key(name))).arg(fleet.key_in(COUNTERS_FORMAT, "tripped"));
        let prefix = fleet.key_in(COUNTERS_FORMAT, "count");
        for CounterKey { limiter_id, domain, subject } in self.counted.iter().chain(&self.cleared) {
            call.arg(format!("{prefix}:{domain}:{}:{limiter_id:x}", Ipv6Addr::from(*subject).to_canonical()));
        }
        call.arg(number)
            .arg(Timestamp::now().0)
            .arg(state.max_penalties())
            .arg(state.max_visitors())
            .arg(state.max_lasting_tags())
            .arg(&self.records);
    }
}

fn put_key(record: &mut Vec<u8>, key: CounterKey) {
    record.put_u64(key.limiter_id);
    record.put_u32(key.domain);
    record.put_slice(&key.subject);
}

fn get_key(record: &mut &[u8]) -> CounterKey {
    CounterKey { limiter_id: record.get_u64(), domain: record.get_u32(), subject: record.get_u128().to_be_bytes() }
}

fn expiring_record(letter: u8, (id, until): ([u8; 16], Timestamp)) -> Vec<u8> {
    [&[letter][..], &id, &(until.0 as f64).to_be_bytes()].concat()
}

/// Applies records to the local state, up to the first that cannot be read. It gives the counters that it cleared
/// because their clients' penalties were lifted.
pub fn apply(mut records: &[u8], state: &State) -> Vec<CounterKey> {
    let (now, mut lifted, mut cleared) = (Timestamp::now(), Vec::new(), Vec::new());
    loop {
        // Consecutive lifts share one scan of the table. It must come before the counts that follow them.
        if !lifted.is_empty() && !matches!(records.first(), Some(b'f' | b'p')) {
            cleared.extend(state.clear_clients(&std::mem::take(&mut lifted)));
        }
        if apply_one(&mut records, state, now, &mut lifted).is_none() {
            return cleared;
        }
    }
}

fn apply_one(records: &mut &[u8], state: &State, now: Timestamp, lifted: &mut Vec<Client>) -> Option<()> {
    let letter = *records.split_off_first()?;
    let time = |record: &mut &[u8]| Timestamp(record.get_f64() as u64);
    match letter {
        b'c' => {
            let record = &mut records.split_off(..48 + 4 * BUCKETS as usize)?;
            let key = get_key(record);
            let (bucket_micros, limit, newest) = (record.get_f64() as u64, record.get_u32(), record.get_f64() as u64);
            let by_age = std::array::from_fn(|_| record.get_u32());
            state.merge_counts(key, &Counts { bucket_micros, limit, newest: newest.min(1 << 53), by_age }, now);
        }
        b'p' | b'f' => {
            let record = &mut records.split_off(..53)?;
            let (domain, network) = (record.get_u32(), Ipv6Addr::from_bits(record.get_u128()).to_canonical());
            let client = Client { domain, network, enforced: record.get_u8() != 0 };
            let (since, until, rule_id) = (time(record), time(record), record.get_u64());
            let penalty = Penalty { since, until, last_seen: since, rule_id, lifted_at: time(record) };
            if state.merge_penalty(client, penalty, now) || letter == b'f' {
                lifted.push(client);
            }
        }
        b't' => {
            let record = &mut records.split_off(..24)?;
            state.merge_ticket((record.get_u128().to_be_bytes(), time(record)), now);
        }
        b'v' => {
            let record = &mut records.split_off(..24)?;
            state.merge_visitor((record.get_u128().to_be_bytes(), time(record)), now);
        }
        b'g' => {
            let record = &mut records.split_off(..62)?;
            let (since, until, rule_id) = (time(record), time(record), record.get_u64());
            let (network, domain) = (Ipv6Addr::from_bits(record.get_u128()).to_canonical(), record.get_u32());
            let (is_session, id) = (record.get_u8() != 0, record.get_u128().to_be_bytes());
            let owner = if is_session { TagOwner::Session(id) } else { TagOwner::Address(network) };
            let name = str::from_utf8(records.split_off(..record.get_u8().into())?).ok()?.into();
            state.merge_tag(LastingTag { domain, owner, name, network, since, until, rule_id }, now);
        }
        b'd' => {
            let record = &mut records.split_off(..48)?;
            let (key, limit, hash) = (get_key(record), record.get_u32(), record.get_u64());
            state.merge_value(SeenValue { key, limit, hash, until: time(record) }, now);
        }
        b'o' => {
            let record = &mut records.split_off(..36)?;
            let flood = FloodRecord {
                domain: record.get_u32(),
                since: time(record),
                until: time(record),
                baseline: record.get_u64(),
                ended_at: time(record),
            };
            state.merge_flood(flood, now);
        }
        _ => return None,
    }
    Some(())
}
