//! One worker's idle origin connections.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::io::{AsyncRead, ReadBuf};

use super::connection::{Connection, Protocol};
use super::endpoint::Endpoint;

/// How many idle connections are kept for each origin address.
const MAX_IDLE: usize = 1024;
/// Together with `SWEEP_INTERVAL`, this is under the 5 s after which Node.js and Apache close an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_millis(3500);
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// A suspect connection that is still open once this many newer ones are waiting is taken to be reliable. Never reusing
/// them would use up the local ports.
const MAX_SUSPECT: usize = 64;

/// Whether an idle connection can be expected to carry another request.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reliability {
    Reliable,
    /// The origin may be about to close it without warning, as many do after refusing a body that they did not read.
    Suspect,
}

/// The idle connections of each endpoint, oldest first, with the time at which each became idle.
type Idle = HashMap<(u64, Protocol, Reliability), VecDeque<(Instant, Connection)>>;

/// Keeps connections to origins open between requests, like nginx's `keepalive`.
#[derive(Default)]
pub struct Pool(Mutex<Idle>);

/// An idle connection that has anything to read has been closed, or holds bytes that no request asked for.
fn is_usable(connection: &mut Connection) -> bool {
    let context = &mut Context::from_waker(Waker::noop());
    match connection {
        Connection::Http1(stream) => Pin::new(stream).poll_read(context, &mut ReadBuf::new(&mut [0])).is_pending(),
        Connection::Http2(requests) => matches!(requests.poll_ready(context), Poll::Ready(Ok(()))),
    }
}

impl Pool {
    fn lock(&self) -> MutexGuard<'_, Idle> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes an idle connection. `accepted` is `Suspect` for a request that can be repeated if the connection fails.
    pub fn take(&self, endpoint: &Endpoint, protocol: Protocol, accepted: Reliability) -> Option<Connection> {
        let mut idle = self.lock();
        let usable = |(_, mut connection)| is_usable(&mut connection).then_some(connection);
        if let Some(queue) = idle.get_mut(&(endpoint.id, protocol, Reliability::Reliable))
            && let Some(connection) = std::iter::from_fn(|| queue.pop_back()).find_map(usable)
        {
            return Some(connection);
        }
        let queue = idle.get_mut(&(endpoint.id, protocol, Reliability::Suspect))?;
        let too_recent = if accepted == Reliability::Suspect { 0 } else { MAX_SUSPECT };
        std::iter::from_fn(|| if queue.len() > too_recent { queue.pop_front() } else { None }).find_map(usable)
    }

    pub fn put(&self, endpoint: &Endpoint, connection: Connection, reliability: Reliability) {
        let protocol = if matches!(connection, Connection::Http1(_)) { Protocol::Http1 } else { Protocol::Http2 };
        let mut idle = self.lock();
        let queue = idle.entry((endpoint.id, protocol, reliability)).or_default();
        if queue.len() == MAX_IDLE {
            queue.pop_front();
        }
        queue.push_back((Instant::now(), connection));
    }

    /// Closes connections that have been idle too long, for ever.
    pub async fn run_sweeper(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            self.lock().retain(|_, queue| {
                queue.drain(..queue.partition_point(|(since, _)| since.elapsed() > IDLE_TIMEOUT));
                !queue.is_empty()
            });
        }
    }
}
