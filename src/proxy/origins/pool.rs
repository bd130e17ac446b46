//! One worker's idle origin connections.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::io::{AsyncRead, ReadBuf};

use super::{Connection, Endpoint, Protocol};

/// For each address.
const MOST_IDLE: usize = 1024;
/// With the sweep's period, under the 5 s after which Node.js and Apache close an idle connection.
const KEPT_FOR: Duration = Duration::from_millis(3500);
const SWEEP_EVERY: Duration = Duration::from_millis(500);

/// With this many behind it, a doubtful connection has had time to close. Opening ever more would use up the ports.
const MOST_DOUBTFUL: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Trust {
    Sound,
    /// The origin may be about to close it unannounced, as many do after refusing a body that they did not read.
    Doubtful,
}

/// Oldest first.
type Idle = HashMap<(u64, Protocol, Trust), VecDeque<(Instant, Connection)>>;

#[derive(Default)]
pub struct Pool(Mutex<Idle>);

/// An idle connection that has anything to read has been closed, or is out of step.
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

    /// `accepted` is the least that the request can do with.
    pub fn take(&self, endpoint: &Endpoint, protocol: Protocol, accepted: Trust) -> Option<Connection> {
        let mut idle = self.lock();
        let usable = |(_, mut connection)| is_usable(&mut connection).then_some(connection);
        if let Some(queue) = idle.get_mut(&(endpoint.id, protocol, Trust::Sound))
            && let Some(connection) = std::iter::from_fn(|| queue.pop_back()).find_map(usable)
        {
            return Some(connection);
        }
        let queue = idle.get_mut(&(endpoint.id, protocol, Trust::Doubtful))?;
        let too_recent = if accepted == Trust::Doubtful { 0 } else { MOST_DOUBTFUL };
        std::iter::from_fn(|| if queue.len() > too_recent { queue.pop_front() } else { None }).find_map(usable)
    }

    pub fn put(&self, endpoint: &Endpoint, connection: Connection, trust: Trust) {
        let protocol = if matches!(connection, Connection::Http1(_)) { Protocol::Http1 } else { Protocol::Http2 };
        let mut idle = self.lock();
        let queue = idle.entry((endpoint.id, protocol, trust)).or_default();
        if queue.len() == MOST_IDLE {
            queue.pop_front();
        }
        queue.push_back((Instant::now(), connection));
    }

    pub async fn keep_tidy(&self) {
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            self.lock().retain(|_, queue| {
                queue.drain(..queue.partition_point(|(since, _)| since.elapsed() > KEPT_FOR));
                !queue.is_empty()
            });
        }
    }
}
