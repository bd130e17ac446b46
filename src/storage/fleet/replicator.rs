//! Exchanges what is known about clients with the fleet, ten times a second.

use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::{Pipeline, RedisResult, cmd, pipe};
use tracing::{info, warn};

use super::connection::Connection;
use super::fault::{fault_of, words_of};
use super::messages::{self, Batch};
use super::{COUNTERS_FORMAT, Fleet, micros};
use crate::state::{CounterKey, State, Visitor};
use crate::storage::migrations;
use crate::storage::record::Record;
use crate::telemetry::LogThrottle;
use crate::telemetry::node_status::{Fault, NodeStatus};
use crate::util::time::Timestamp;

pub const SYNC_INTERVAL: Duration = Duration::from_millis(100);
/// How often a Sentinel is asked whether the master has changed.
const MASTER_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const RECONNECT_DELAY: Duration = Duration::from_millis(250);
/// The most records of each kind in one batch, because Redis blocks while it applies one. The rest follow at once.
const MAX_BATCH_SIZE: usize = 2000;
const MAX_FEED_ENTRIES: usize = 500;
/// Half the time for which the feed keeps an entry. A node that was frozen for longer may have missed some.
const MAX_GAP: Duration = Duration::from_secs(5);

/// The ledger's epoch and revision, which are watched to notice that the rules have changed.
type LedgerVersion = (Option<String>, Option<u64>);
/// Entries of the Redis stream that carries updates to every node. Each has an id, and one field with its value.
type Feed = Vec<(String, (String, Vec<u8>))>;

/// The background task that sends this node's changes to Redis, and applies those of the other nodes.
pub struct Replicator {
    fleet: Fleet,
    state: Arc<State>,
    status: Arc<NodeStatus>,
    node: u64,
    /// The batch that is being sent. It is kept until Redis has confirmed it.
    batch: Batch,
    batch_number: u64,
    is_retry: bool,
    ledger_version: LedgerVersion,
    /// The records that Redis may have lost, and that are yet to be sent again.
    counters_to_restore: Vec<CounterKey>,
    records_to_restore: Vec<Record>,
    visitors_to_restore: Vec<Visitor>,
}

/// One connection to Redis.
struct Session {
    connection: Connection,
    script: String,
    /// The id of the last feed entry that was read.
    position: String,
    /// This is wall-clock time, which keeps running while the machine is suspended.
    last_sync: Timestamp,
}

fn take_batch<T>(records: &mut Vec<T>) -> Vec<T> {
    records.split_off(records.len().saturating_sub(MAX_BATCH_SIZE))
}

/// Polls the Sentinels, if there are any. It has a thread of its own, so that a slow Sentinel does not delay the
/// exchange with a healthy master.
pub fn watch_sentinels(fleet: &Fleet) {
    while fleet.has_sentinels() {
        std::thread::sleep(MASTER_CHECK_INTERVAL);
        fleet.poll_sentinel();
    }
}

impl Replicator {
    pub fn new(fleet: Fleet, state: Arc<State>, status: Arc<NodeStatus>) -> Self {
        Self {
            fleet,
            state,
            status,
            node: rand::random(),
            batch: Batch::default(),
            batch_number: 0,
            is_retry: false,
            ledger_version: (None, None),
            counters_to_restore: Vec::new(),
            records_to_restore: Vec::new(),
            visitors_to_restore: Vec::new(),
        }
    }

    /// Runs for ever. It calls `ledger_changed` when the ledger changes, and when Redis goes up or down.
    pub fn run(mut self, ledger_changed: impl Fn()) {
        let mut logged_cause = None;
        loop {
            let Err(error) = self.connect().and_then(|mut session| -> RedisResult<std::convert::Infallible> {
                loop {
                    self.fleet.check_master()?;
                    let (start, before) = (Instant::now(), self.ledger_version.clone());
                    let is_behind = self.sync_once(&mut session)?;
                    if !self.status.is_redis_up() {
                        info!("sharing state through Redis at {}", self.fleet.name());
                        logged_cause = None;
                        self.status.set_redis_up();
                        ledger_changed();
                    } else if self.ledger_version != before {
                        ledger_changed();
                    }
                    std::thread::sleep(if is_behind {
                        Duration::ZERO
                    } else {
                        SYNC_INTERVAL.saturating_sub(start.elapsed())
                    });
                }
            });
            let fault = fault_of(&error);
            self.status.set_redis_down(fault, words_of(&error));
            let server = self.fleet.note_failure();
            // A new cause is logged too, since the first one may have been mended.
            let cause = Some(error.to_string());
            if cause != logged_cause {
                logged_cause = cause;
                warn!(%error, "cannot use Redis at {server}: {}; \
                    serving with the last known rules and this node's own counters", fault.message());
                ledger_changed();
            }
            std::thread::sleep(RECONNECT_DELAY);
        }
    }

    /// Connects, and loads the state that this node has missed. The feed is then read from just before that moment.
    fn connect(&mut self) -> RedisResult<Session> {
        let mut connection = self.fleet.reconnect()?;
        // Not any sooner: after a start that fails, the old nodes carry on and the copy would go stale.
        migrations::upgrade_fleet(&self.fleet, &mut connection)?;
        let last_sync = Timestamp::now();
        let (script, time): (String, _) =
            pipe().cmd("SCRIPT").arg("LOAD").arg(messages::SCRIPT).cmd("TIME").query(&mut connection)?;
        let redis_time = micros(time);
        if redis_time.abs_diff(Timestamp::now().0) > 1_000_000 {
            warn!(
                "this node's clock differs from Redis's by more than a second; \
                 shared rate limits need the nodes' clocks to agree"
            );
        }
        self.load_state(&mut connection)?;
        Ok(Session { connection, script, position: format!("{}-0", (redis_time / 1000).saturating_sub(1)), last_sync })
    }

    fn load_state(&mut self, connection: &mut Connection) -> RedisResult<()> {
        // The penalties come first, because their lifts cancel older tags.
        let hashes = ["penalties", "tags", "floods"].map(|name| ("HSCAN", self.fleet.key(name), 1));
        let sorted_sets =
            [self.fleet.key("solutions"), self.fleet.key_in(COUNTERS_FORMAT, "tripped"), self.fleet.key("visitors")];
        for (command, key, column) in hashes.into_iter().chain(sorted_sets.map(|key| ("ZSCAN", key, 0))) {
            let mut cursor = 0;
            loop {
                let page: Vec<Vec<u8>>;
                (cursor, page) = cmd(command)
                    .arg(&key)
                    .arg(cursor)
                    .arg("COUNT")
                    .arg(MAX_BATCH_SIZE)
                    .query::<(u64, _)>(connection)?;
                let records: Vec<u8> = page.into_iter().skip(column).step_by(2).flatten().collect();
                self.batch.cleared.extend(messages::apply(&records, &self.state));
                if cursor == 0 {
                    break;
                }
            }
        }
        self.queue_full_resend();
        Ok(())
    }

    /// Queues every counter, record and visitor to be sent again, because Redis may have lost some.
    fn queue_full_resend(&mut self) {
        self.counters_to_restore = self.state.counter_keys();
        self.records_to_restore = Record::all_in(&self.state, Timestamp::now());
        self.visitors_to_restore = self.state.all_visitors(Timestamp::now());
    }

    /// Moves queued changes into the batch, and gives whether more are waiting.
    fn fill_batch(&mut self) -> bool {
        let (state, batch) = (&self.state, &mut self.batch);
        let restored = take_batch(&mut self.counters_to_restore);
        restored
            .iter()
            .filter_map(|key| Some((key, state.sent_counts(key)?)))
            .for_each(|(key, counts)| batch.raise_counts(*key, &counts));
        let counts = state.take_unsent_counts(MAX_BATCH_SIZE);
        counts.iter().for_each(|(key, counts)| batch.add_counts(*key, counts));
        let mut records = take_batch(&mut self.records_to_restore);
        records.extend(Record::take_unsent(state, MAX_BATCH_SIZE));
        records.iter().for_each(|record| batch.add(record));
        let tickets = state.take_unsent_tickets(MAX_BATCH_SIZE);
        tickets.iter().for_each(|ticket| batch.add_ticket(*ticket));
        let mut visitors = take_batch(&mut self.visitors_to_restore);
        visitors.extend(state.take_unsent_visitors(MAX_BATCH_SIZE));
        visitors.iter().for_each(|visitor| batch.add_visitor(*visitor));
        let values = state.take_unsent_values(MAX_BATCH_SIZE);
        values.iter().for_each(|value| batch.add_value(*value));
        [restored.len(), counts.len(), records.len(), tickets.len(), visitors.len(), values.len()]
            .iter()
            .any(|length| *length >= MAX_BATCH_SIZE)
    }

    /// Sends one batch and reads the feed, in one round trip. It gives whether more is waiting in either direction.
    fn sync_once(&mut self, session: &mut Session) -> RedisResult<bool> {
        // A new node sends nothing until the fleet has confirmed its domain ids, which may be guesses.
        let may_send = !self.status.lacks_fleet_rules();
        if self.state.take_needs_reload() {
            self.load_state(&mut session.connection)?;
        }
        let is_behind = self.is_retry || may_send && self.fill_batch();
        self.batch_number += u64::from(!self.is_retry);
        self.is_retry = true;
        let mut calls = pipe();
        if self.batch.is_empty() {
            // A replica and a full server refuse this write, which shows an idle node the state of its server.
            // The key never exists, so nothing is written.
            calls.cmd("SET").arg(self.fleet.key("probe")).arg("").arg("XX").ignore().cmd("ECHO").arg("");
        } else {
            let mut exchange = cmd("EVALSHA");
            self.batch.write_args(
                exchange.arg(&session.script),
                &self.fleet,
                self.node,
                self.batch_number,
                &self.state,
            );
            calls.add_command(exchange);
        }
        let previous_sync = std::mem::replace(&mut session.last_sync, Timestamp::now());
        let mut reply = self.read_news_after(&mut calls, session);
        let refusal = reply.as_ref().err().filter(|error| fault_of(error) == Fault::RedisFull).map(words_of);
        if refusal.is_some() {
            // The batch waits for room. Meanwhile the rules and the other nodes' news can still be read.
            reply = self.read_news_after(pipe().cmd("ECHO").arg(""), session);
        }
        let (totals, feed, ledger_version) = reply?;
        self.note_fullness(refusal.as_deref());
        if refusal.is_none() {
            self.batch = Batch::default();
            self.is_retry = false;
        }

        messages::apply(&totals, &self.state);
        for (id, (_, records)) in &feed {
            self.batch.cleared.extend(messages::apply(records, &self.state));
            session.position.clone_from(id);
        }
        if Timestamp::now().since(previous_sync) > MAX_GAP {
            *session = self.connect()?;
        } else if self.ledger_version.0.is_some() && ledger_version.0 != self.ledger_version.0 {
            self.queue_full_resend();
        }
        self.ledger_version = ledger_version;
        Ok(is_behind && refusal.is_none() || feed.len() == MAX_FEED_ENTRIES)
    }

    /// Runs `calls`, which give the counters' totals, and reads the feed and the ledger's version.
    fn read_news_after(
        &self,
        calls: &mut Pipeline,
        session: &mut Session,
    ) -> RedisResult<(Vec<u8>, Feed, LedgerVersion)> {
        let after = format!("({}", session.position);
        calls.cmd("XRANGE").arg(self.fleet.key("feed")).arg(after).arg("+").arg("COUNT").arg(MAX_FEED_ENTRIES);
        calls.cmd("HMGET").arg(self.fleet.key("ledger")).arg("epoch").arg("revision");
        calls.query(&mut session.connection)
    }

    fn note_fullness(&mut self, refusal: Option<&str>) {
        static REFUSALS: LogThrottle = LogThrottle::new();
        let has_changed = self.status.report(Fault::RedisFull, refusal);
        match refusal {
            Some(error) if REFUSALS.allows() => warn!(
                error,
                "Redis at {} is full; this node keeps its counts, penalties and tags until there is room",
                self.fleet.name()
            ),
            // The queues may have overflowed meanwhile.
            None if has_changed => self.queue_full_resend(),
            _ => {}
        }
    }
}
