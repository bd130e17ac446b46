//! What the nodes share about one ACME authority: its account and certificates, who is ordering what, and the answers to
//! its validations.
//!
//! | Key, after `acme:AUTHORITY:` | Holds |
//! |---|---|
//! | `records` | A hash of each name's record, and of the account |
//! | `revision` | A random text that changes with every write to `records` |
//! | `lease:NAME` | The node that is ordering for this name |
//! | `answers` | A hash of each name's answer, while it is being validated |
//! | `nodes` | A sorted set of the nodes, by the time up to which each has the answers |

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{FromRedisValue, Pipeline, RedisResult, pipe};

use super::connection::Connection;
use super::{Fleet, micros, random_id};
use crate::telemetry::node_status::NodeStatus;

/// The format of these keys, which is that of the files in `acme/`.
const FORMAT: u32 = 1;
/// A node that has not polled for this long is taken to be gone, and is not waited for.
const NODE_TIMEOUT: Duration = Duration::from_secs(5);
/// The answers of a node that has died are dropped this long after the last validation began.
const ANSWER_LIFETIME: Duration = Duration::from_secs(600);

pub struct CertificateExchange {
    fleet: Fleet,
    status: Arc<NodeStatus>,
    authority_id: String,
    node: String,
    /// The connection, and the fleet's generation when it was opened.
    connection: Mutex<Option<(u64, Connection)>>,
    /// Redis's time at the last poll.
    polled_at: AtomicU64,
}

impl CertificateExchange {
    pub fn new(fleet: Fleet, authority_id: &str, status: Arc<NodeStatus>) -> Self {
        let authority_id = authority_id.to_owned();
        Self { fleet, status, authority_id, node: random_id(), connection: Mutex::default(), polled_at: 0.into() }
    }

    fn key(&self, name: &str) -> String {
        self.fleet.key_in(FORMAT, &format!("acme:{}:{name}", self.authority_id))
    }

    fn query<T: FromRedisValue>(&self, commands: &Pipeline) -> RedisResult<T> {
        if !self.status.is_redis_up() {
            return Err(std::io::Error::other("Redis is not responding").into());
        }
        let (mut slot, generation) = (self.connection.lock(), self.fleet.generation());
        let kept = slot.take().filter(|(opened_in, _)| *opened_in == generation);
        let mut connection = kept.map_or_else(|| self.fleet.connect(), |(_, connection)| Ok(connection))?;
        let reply = commands.query(&mut connection)?;
        *slot = Some((generation, connection));
        Ok(reply)
    }

    /// Gives the revision of the records, and the answers. It also confirms that those of the last poll are being served.
    pub fn poll(&self) -> RedisResult<(String, HashMap<String, String>)> {
        let previous = match self.polled_at.load(SeqCst) {
            0 => self.query(pipe().cmd("TIME")).map(|(now,)| micros(now))?,
            earlier => earlier,
        };
        let (mut commands, nodes) = (pipe(), self.key("nodes"));
        commands.atomic().zadd(&nodes, &self.node, previous).ignore();
        commands.zrembyscore(&nodes, 0, previous.saturating_sub(NODE_TIMEOUT.as_micros() as u64)).ignore();
        commands.expire(&nodes, NODE_TIMEOUT.as_secs() as i64).ignore();
        // An empty Redis gets a new revision, so that every node compares its records and refills it.
        commands.set_nx(self.key("revision"), random_id()).ignore();
        let (now, revision, answers) =
            self.query(commands.cmd("TIME").get(self.key("revision")).hgetall(self.key("answers")))?;
        self.polled_at.store(micros(now), SeqCst);
        Ok((revision, answers))
    }

    pub fn read(&self, names: &[&str]) -> RedisResult<Vec<Option<String>>> {
        if names.is_empty() {
            return Ok(Vec::new());
        }
        self.query(pipe().cmd("HMGET").arg(self.key("records")).arg(names)).map(|(records,)| records)
    }

    pub fn write(&self, name: &str, record: &str) -> RedisResult<()> {
        self.query(pipe().atomic().hset(self.key("records"), name, record).set(self.key("revision"), random_id()))
    }

    /// Takes or extends the sole right to order for a name. Tells whether this node has it.
    pub fn lease(&self, name: &str, duration: Duration) -> RedisResult<bool> {
        let (mut commands, key) = (pipe(), self.key(&format!("lease:{name}")));
        commands
            .cmd("EVAL")
            .arg(include_str!("lease.lua"))
            .arg(1)
            .arg(key)
            .arg(&self.node)
            .arg(duration.as_millis() as u64);
        self.query(&commands).map(|(is_held,)| is_held)
    }

    /// If this fails, the lease runs out by itself.
    pub fn release(&self, name: &str) {
        let _ = self.lease(name, Duration::ZERO);
    }

    /// Returns once every node serves the answer, or after `NODE_TIMEOUT`.
    pub fn publish_answer(&self, name: &str, answer: &str) -> RedisResult<()> {
        let (mut commands, answers, deadline) = (pipe(), self.key("answers"), Instant::now() + NODE_TIMEOUT);
        commands
            .atomic()
            .hset(&answers, name, answer)
            .ignore()
            .expire(&answers, ANSWER_LIFETIME.as_secs() as i64)
            .ignore();
        let (published_at,) = self.query(commands.cmd("TIME"))?;
        let mut count_behind = pipe();
        count_behind.zcount(self.key("nodes"), 0, micros(published_at));
        while Instant::now() < deadline && self.query::<(u64,)>(&count_behind)? != (0,) {
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    }

    pub fn withdraw_answer(&self, name: &str) {
        let _ = self.query::<()>(pipe().hdel(self.key("answers"), name));
    }
}
