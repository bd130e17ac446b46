//! Exchanges counts, penalties and used solutions with the fleet, ten times a second.

use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::{Connection, RedisResult, cmd, pipe};
use tracing::{info, warn};

use super::Fleet;
use super::messages::{self, Batch};
use crate::node_status::NodeStatus;
use crate::state::{Client, CounterKey, Penalty, State};
use crate::time::Timestamp;

pub const SYNC_INTERVAL: Duration = Duration::from_millis(100);
const RECONNECT: Duration = Duration::from_millis(250);
/// Of each kind in one batch, since Redis does nothing else while it takes one in. The rest follows at once.
const MAX_BATCH_SIZE: usize = 2000;
const MAX_FEED_ENTRIES: usize = 500;
/// Half the time for which the feed keeps an entry. A node that was frozen for longer may have missed some.
const MAX_GAP: Duration = Duration::from_secs(5);

/// The ledger's epoch and revision.
type Mark = (Option<String>, Option<u64>);
/// Each entry's id, and its one field and value.
type Feed = Vec<(String, (String, Vec<u8>))>;

pub struct Replicator {
    fleet: Fleet,
    state: Arc<State>,
    status: Arc<NodeStatus>,
    node: u64,
    /// It is kept until Redis has confirmed it.
    batch: Batch,
    batch_number: u64,
    is_sent_again: bool,
    mark: Mark,
    /// What Redis may have lost, and is yet to be sent again.
    counters_to_restore: Vec<CounterKey>,
    penalties_to_restore: Vec<(Client, Penalty)>,
}

struct Session {
    connection: Connection,
    script: String,
    /// The last entry of the feed that was read.
    position: String,
    /// By the wall clock, which runs on while the machine is suspended.
    asked: Timestamp,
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
            is_sent_again: false,
            mark: (None, None),
            counters_to_restore: Vec::new(),
            penalties_to_restore: Vec::new(),
        }
    }

    /// Runs for ever. `ledger_changed` is also called when Redis comes and when it goes.
    pub fn run(mut self, ledger_changed: impl Fn()) {
        let mut is_reported = false;
        loop {
            let Err(error) = self.join().and_then(|mut session| -> RedisResult<std::convert::Infallible> {
                loop {
                    let (start, before) = (Instant::now(), self.mark.clone());
                    let is_behind = self.beat(&mut session)?;
                    if !self.status.is_redis_up() {
                        info!("sharing state through Redis at {}", self.fleet.name());
                        is_reported = false;
                        self.status.set_redis_up(true);
                        ledger_changed();
                    } else if self.mark != before {
                        ledger_changed();
                    }
                    std::thread::sleep(if is_behind {
                        Duration::ZERO
                    } else {
                        SYNC_INTERVAL.saturating_sub(start.elapsed())
                    });
                }
            });
            self.status.set_redis_up(false);
            if !std::mem::replace(&mut is_reported, true) {
                warn!(%error, "cannot use Redis at {}; serving with the last known rules and local counts", self.fleet.name());
                ledger_changed();
            }
            std::thread::sleep(RECONNECT);
        }
    }

    /// Learns what was missed. The feed goes on from just before that.
    fn join(&mut self) -> RedisResult<Session> {
        let (mut connection, asked) = (self.fleet.connect()?, Timestamp::now());
        let (script, (seconds, micros)): (String, (u64, u64)) =
            pipe().cmd("SCRIPT").arg("LOAD").arg(messages::SCRIPT).cmd("TIME").query(&mut connection)?;
        let theirs = seconds * 1_000_000 + micros;
        if theirs.abs_diff(Timestamp::now().0) > 1_000_000 {
            warn!("this clock and Redis's differ by over a second; shared rate limits need the nodes' clocks to agree");
        }
        for (command, name, column) in [("HSCAN", "penalties", 1), ("ZSCAN", "solutions", 0), ("ZSCAN", "tripped", 0)] {
            let mut cursor = 0;
            loop {
                let page: Vec<Vec<u8>>;
                (cursor, page) = cmd(command)
                    .arg(self.fleet.key(name))
                    .arg(cursor)
                    .arg("COUNT")
                    .arg(MAX_BATCH_SIZE)
                    .query::<(u64, _)>(&mut connection)?;
                let records: Vec<u8> = page.into_iter().skip(column).step_by(2).flatten().collect();
                self.batch.cleared.extend(messages::absorb(&records, &self.state));
                if cursor == 0 {
                    break;
                }
            }
        }
        self.restore();
        Ok(Session { connection, script, position: format!("{}-0", (theirs / 1000).saturating_sub(1)), asked })
    }

    /// Offers Redis all that this node knows, since it may have lost some.
    fn restore(&mut self) {
        self.counters_to_restore = self.state.counter_keys();
        self.penalties_to_restore = self.state.penalties_and_lifts(Timestamp::now());
    }

    /// Tells whether more is waiting.
    fn gather(&mut self) -> bool {
        let (state, batch) = (&self.state, &mut self.batch);
        let restored =
            self.counters_to_restore.split_off(self.counters_to_restore.len().saturating_sub(MAX_BATCH_SIZE));
        restored
            .iter()
            .filter_map(|key| Some((key, state.sent_counts(key)?)))
            .for_each(|(key, counts)| batch.raise_counts(*key, &counts));
        let counts = state.take_unsent_counts(MAX_BATCH_SIZE);
        counts.iter().for_each(|(key, counts)| batch.add_counts(*key, counts));
        let mut penalties =
            self.penalties_to_restore.split_off(self.penalties_to_restore.len().saturating_sub(MAX_BATCH_SIZE));
        penalties.extend(state.take_unsent_penalties(MAX_BATCH_SIZE));
        penalties.iter().for_each(|(client, penalty)| batch.add_penalty(*client, penalty));
        let tickets = state.take_unsent_tickets(MAX_BATCH_SIZE);
        tickets.iter().for_each(|ticket| batch.add_ticket(*ticket));
        [restored.len(), counts.len(), penalties.len(), tickets.len()].iter().any(|length| *length >= MAX_BATCH_SIZE)
    }

    fn beat(&mut self, session: &mut Session) -> RedisResult<bool> {
        let is_behind = self.is_sent_again || self.gather();
        self.batch_number += u64::from(!self.is_sent_again);
        self.is_sent_again = true;
        let mut calls = pipe();
        if self.batch.is_empty() {
            calls.cmd("ECHO").arg("");
        } else {
            let mut exchange = cmd("EVALSHA");
            self.batch.fill(exchange.arg(&session.script), &self.fleet, self.node, self.batch_number, &self.state);
            calls.add_command(exchange);
        }
        calls
            .cmd("XRANGE")
            .arg(self.fleet.key("feed"))
            .arg(format!("({}", session.position))
            .arg("+")
            .arg("COUNT")
            .arg(MAX_FEED_ENTRIES);
        calls.cmd("HMGET").arg(self.fleet.key("ledger")).arg("epoch").arg("revision");
        let last_asked = std::mem::replace(&mut session.asked, Timestamp::now());
        let (totals, feed, mark): (Vec<u8>, Feed, Mark) = calls.query(&mut session.connection)?;
        (self.batch, self.is_sent_again) = (Batch::default(), false);

        messages::absorb(&totals, &self.state);
        for (id, (_, records)) in &feed {
            self.batch.cleared.extend(messages::absorb(records, &self.state));
            session.position.clone_from(id);
        }
        if Timestamp::now().since(last_asked) > MAX_GAP {
            *session = self.join()?;
        } else if self.mark.0.is_some() && mark.0 != self.mark.0 {
            self.restore();
        }
        self.mark = mark;
        Ok(is_behind || feed.len() == MAX_FEED_ENTRIES)
    }
}
