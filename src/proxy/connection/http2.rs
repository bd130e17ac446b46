//! An HTTP/2 connection, with a task for each request.

use std::sync::Arc;
use std::time::Duration;

use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::{H2Accept, H2Options, HttpSession, handshake};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use super::{Connection, LINGER};
use crate::proxy::client::{Client, Peer};
use crate::proxy::request;
use crate::proxy::server::Worker;

const MOST_STREAMS: u32 = 128;
/// A stream that the client resets frees its slot at once, and its task a little later.
const MOST_TASKS: usize = 2 * MOST_STREAMS as usize;
const MOST_MALFORMED: usize = 32;
/// How much of their bodies one request, and all together, may send ahead of the origin.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 2 << 20;
/// How long an idle client has to take note of GOAWAY.
const FAREWELL: Duration = Duration::from_millis(500);

/// Dropping a stream that has not ended resets it.
async fn serve_stream(worker: Arc<Worker>, peer: Peer, session: HttpSession) {
    let sites = worker.gateway.sites.load_full();
    let mut client = Client::new(ServerSession::new_http2(session), sites.config.settings.limits.stall_timeout);
    if request::serve(&worker, &sites, &mut client, &peer).await.is_ok() && !client.is_body_done() {
        let _ = timeout(LINGER, client.drain_request_body()).await;
    }
}

impl Connection {
    pub(super) async fn serve_http2(mut self, stream: Stream) -> Option<()> {
        let limits = self.worker.gateway.config().settings.limits.clone();
        let mut options = H2Options::new();
        options.max_concurrent_streams(MOST_STREAMS).max_header_list_size(limits.header_size as u32);
        options.initial_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
        let mut connection = timeout(limits.header_timeout, handshake(stream, Some(options))).await.ok()?.ok()?;

        let (digest, mut requests) = (Arc::default(), JoinSet::new());
        let (mut idle_since, mut farewell, mut is_closing, mut malformed) = (Instant::now(), Instant::now(), false, 0);
        while malformed < MOST_MALFORMED {
            let deadline = if is_closing { farewell } else { idle_since + limits.idle_timeout };
            let should_close = tokio::select! {
                accepted = HttpSession::from_h2_conn(&mut connection, Arc::clone(&digest)) => {
                    match accepted.ok()?? {
                        H2Accept::Session(session) if requests.len() < MOST_TASKS => {
                            self.place.start_work()?;
                            requests.spawn(serve_stream(self.worker.clone(), self.peer.clone(), session));
                        }
                        H2Accept::Session(_) => {}
                        H2Accept::Rejected => malformed += 1,
                    }
                    false
                }
                Some(_) = requests.join_next() => {
                    if requests.is_empty() {
                        idle_since = Instant::now();
                        self.place.start_waiting();
                    }
                    false
                }
                () = sleep_until(deadline), if requests.is_empty() => {
                    // A response that has been handed over whole may still be on its way to a slow client.
                    let patience = limits.idle_timeout + limits.stall_timeout;
                    if is_closing && !(connection.has_streams() && idle_since.elapsed() < patience) {
                        break;
                    }
                    true
                }
                _ = self.stopping.wait_for(|stopping| *stopping), if !is_closing => true,
            };
            if should_close {
                (is_closing, farewell) = (true, Instant::now() + FAREWELL);
                connection.graceful_shutdown();
            }
        }
        Some(())
    }
}
