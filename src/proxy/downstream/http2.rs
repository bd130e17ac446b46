//! An HTTP/2 connection, with a task for each request.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use pingora::protocols::Stream;
use pingora::protocols::http::v2::server::H2Options;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use super::connection::{Connection, LINGERING_TIME};
use super::handler::{Handler, Peer};
use super::session::{DownstreamSession, Http2Session, Protocol};
use crate::proxy::http2::{DATA_FRAME_BUDGET, IncomingBodies};
use crate::proxy::shutdown;
use crate::proxy::socket::Corked;

const MAX_STREAMS: u32 = 128;
/// A stream that the client resets frees its slot at once, and its task a little later.
const MAX_TASKS: usize = 2 * MAX_STREAMS as usize;
/// How much of their bodies one request, and all together, may send ahead of the origin.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 2 << 20;
/// How long an idle client has to take note of GOAWAY.
const GOAWAY_GRACE: Duration = Duration::from_millis(500);

/// What the tasks of one connection's requests share.
struct Shared<H: Handler> {
    handler: Arc<H>,
    peer: Peer,
    state: H::ConnectionState,
}

/// Serves one request. Dropping a stream that has not ended resets it.
async fn serve_stream<H: Handler>(shared: Arc<Shared<H>>, mut session: DownstreamSession) {
    if shared.handler.serve(&mut session, &shared.peer, &shared.state).await.is_err() {
        if let Protocol::Http2(stream) = &mut session.protocol {
            stream.abandon();
        }
    } else if !session.is_body_done() {
        let _ = Box::pin(timeout(LINGERING_TIME, session.drain_body())).await;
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
    options.data_frame_budget(DATA_FRAME_BUDGET);
    let socket = Corked::new(stream);
    let bodies = IncomingBodies::default();
    let mut connection =
        timeout(limits.header_timeout, options.handshake(bodies.watch(socket.clone()))).await.ok()?.ok()?;

    let (shared, mut requests) = (Arc::new(Shared { handler, peer, state: Default::default() }), JoinSet::new());
    let (mut idle_since, mut close_at, mut is_closing) = (Instant::now(), Instant::now(), false);
    let mut stopped = std::pin::pin!(shutdown::begun(&mut stopping));
    loop {
        let deadline = if is_closing { close_at } else { idle_since + limits.idle_timeout };
        let accept = poll_fn(|context| match connection.poll_accept(context) {
            Poll::Pending if matches!(socket.poll_send(context), Poll::Ready(Err(_))) => Poll::Ready(None),
            polled => polled,
        });
        let should_close = tokio::select! {
            accepted = accept => {
                let (request, responder) = accepted?.ok()?;
                if requests.len() < MAX_TASKS {
                    permit.mark_busy()?;
                    let stall_timeout = shared.handler.limits().stall_timeout;
                    let request = request.map(|body| bodies.add(body));
                    let stream = Protocol::Http2(Http2Session::new(request, responder, stall_timeout));
                    // Tokio would copy a future of this size several times.
                    requests.spawn(Box::pin(serve_stream(shared.clone(), DownstreamSession::new(stream, stall_timeout))));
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
            () = &mut stopped, if !is_closing => true,
        };
        if should_close {
            (is_closing, close_at) = (true, Instant::now() + GOAWAY_GRACE);
            connection.graceful_shutdown();
        }
    }
    poll_fn(|context| socket.poll_send(context)).await.ok()
}
