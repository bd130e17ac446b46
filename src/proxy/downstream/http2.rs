//! An HTTP/2 connection, with a task for each request.

use std::sync::Arc;
use std::time::Duration;

use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::{H2Accept, H2Options, HttpSession, handshake};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use super::connection::{Connection, LINGERING_TIME};
use super::handler::Handler;
use super::session::{DownstreamSession, Peer};

const MAX_STREAMS: u32 = 128;
/// A stream that the client resets frees its slot at once, and its task a little later.
const MAX_TASKS: usize = 2 * MAX_STREAMS as usize;
/// The connection is closed after this many malformed requests.
const MAX_MALFORMED: usize = 32;
/// How much of their bodies one request, and all together, may send ahead of the origin.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 2 << 20;
/// How long an idle client has to take note of GOAWAY.
const GOAWAY_GRACE: Duration = Duration::from_millis(500);

/// Serves one request. Dropping a stream that has not ended resets it.
async fn serve_stream<H: Handler>(handler: Arc<H>, peer: Peer, stream: HttpSession) {
    let mut session = DownstreamSession::new(ServerSession::new_http2(stream), handler.limits().stall_timeout);
    if handler.serve(&mut session, &peer).await.is_ok() && !session.is_body_done() {
        let _ = timeout(LINGERING_TIME, session.drain_request_body()).await;
    }
}

/// Serves requests until the connection closes.
pub async fn serve<H: Handler>(
    Connection { handler, peer, permit, mut stopping }: Connection<H>,
    stream: Stream,
) -> Option<()> {
    let limits = handler.limits();
    let mut options = H2Options::new();
    options.max_concurrent_streams(MAX_STREAMS).max_header_list_size(limits.header_size as u32);
    options.initial_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
    let mut connection = timeout(limits.header_timeout, handshake(stream, Some(options))).await.ok()?.ok()?;

    let (digest, mut requests) = (Arc::default(), JoinSet::new());
    let (mut idle_since, mut close_at, mut is_closing, mut malformed) = (Instant::now(), Instant::now(), false, 0);
    while malformed < MAX_MALFORMED {
        let deadline = if is_closing { close_at } else { idle_since + limits.idle_timeout };
        let should_close = tokio::select! {
            accepted = HttpSession::from_h2_conn(&mut connection, Arc::clone(&digest)) => {
                match accepted.ok()?? {
                    H2Accept::Session(session) if requests.len() < MAX_TASKS => {
                        permit.mark_busy()?;
                        requests.spawn(serve_stream(handler.clone(), peer.clone(), session));
                    }
                    H2Accept::Session(_) => {}
                    H2Accept::Rejected => malformed += 1,
                }
                false
            }
            Some(_) = requests.join_next() => {
                if requests.is_empty() {
                    idle_since = Instant::now();
                    permit.mark_idle();
                }
                false
            }
            () = sleep_until(deadline), if requests.is_empty() => {
                // A response that has been handed over whole may still be on its way to a slow client.
                let grace = limits.idle_timeout + limits.stall_timeout;
                if is_closing && !(connection.has_streams() && idle_since.elapsed() < grace) {
                    break;
                }
                true
            }
            _ = stopping.wait_for(|stopping| *stopping), if !is_closing => true,
        };
        if should_close {
            (is_closing, close_at) = (true, Instant::now() + GOAWAY_GRACE);
            connection.graceful_shutdown();
        }
    }
    Some(())
}
