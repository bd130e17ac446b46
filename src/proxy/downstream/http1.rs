//! An HTTP/1 connection, which serves its requests one after another.

use bytes::BytesMut;
use http::Version;
use http::header::CONTENT_LENGTH;
use pingora::prelude::timeout;
use pingora::protocols::http::ServerSession;
use pingora::protocols::{Shutdown, Stream};
use tokio::io::AsyncReadExt;

use super::connection::{Connection, LINGERING_TIME};
use super::handler::Handler;
use super::read_head::{HeadError, read_head, read_more};
use super::session::DownstreamSession;
use crate::proxy::abort::Abort;
use crate::proxy::socket::{self, Rewound, Socket};

/// How much is read and dropped after a rejected head, before the connection is closed.
const LINGERING_BYTES: u64 = 1 << 20;
/// The start of HTTP/2's preface, which is designed to look like an HTTP/1 head.
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\n";

/// Serves requests until the connection closes. If the client turns out to speak HTTP/2, this gives the stream back
/// with nothing consumed. `buffer` holds what has already been read.
pub async fn serve<H: Handler>(connection: &Connection<H>, mut stream: Stream, mut buffer: BytesMut) -> Option<Stream> {
    let (Connection { handler, peer, permit, .. }, mut stopping) = (connection, connection.stopping.clone());
    let mut stopped = std::pin::pin!(async move { drop(stopping.wait_for(|stopping| *stopping).await) });
    loop {
        if buffer.is_empty() {
            tokio::select! {
                biased;
                read = timeout(handler.limits().idle_timeout, read_more(&mut stream, &mut buffer)) => read.ok()??,
                () = &mut stopped => return None,
            }
        }
        let limits = handler.limits();
        let received = read_head(&mut stream, &mut buffer, &limits).await;
        if buffer.starts_with(HTTP2_PREFACE) {
            return Some(Socket::boxed(Rewound::new(buffer, stream)));
        }
        let mut session = DownstreamSession::new(ServerSession::new_http1(stream), limits.stall_timeout);
        session.set_pipelining_enabled(true);
        session.set_pipelined_prefix(buffer);
        let rejection = match received {
            Ok(()) => session.read_request().await.err().map(|_| Abort::bad_request(400, "the request is malformed")),
            Err(HeadError::Rejected(abort)) => Some(abort),
            Err(HeadError::Closed) => return None,
        };
        if let Some(abort) = rejection {
            Box::pin(reject_and_close(connection, session, abort)).await;
            return None;
        }
        if *connection.stopping.borrow() {
            session.set_keepalive(None);
        }

        permit.mark_busy()?;
        if handler.serve(&mut session, peer).await.is_err() {
            close_mid_response(session);
            return None;
        }
        // A tunnel runs here and not in the pipeline, which would keep a replaced configuration in memory for hours.
        if let Some(tunnel) = session.tunnel.take() {
            Box::pin(tunnel.run(session.into_http1_stream()?, limits.stall_timeout)).await;
            return None;
        }
        permit.mark_idle();

        if !session.is_body_done() {
            timeout(LINGERING_TIME, session.drain_request_body()).await.ok()?.ok()?;
        }
        let (reused, pipelined) = session.inner.finish().await.ok()??.into_parts();
        (stream, buffer) = (reused, pipelined.unwrap_or_default());
    }
}

/// Answers a request whose head could not be parsed, and closes the connection once the client has had time to read that.
async fn reject_and_close<H: Handler>(connection: &Connection<H>, mut session: DownstreamSession, abort: Abort) {
    session.set_keepalive(None);
    session.set_close_on_response_before_downstream_finish(false);
    connection.handler.reject(&mut session, &connection.peer, abort).await;
    if let Some(mut stream) = session.into_http1_stream() {
        let linger = async {
            Shutdown::shutdown(&mut *stream).await;
            tokio::io::copy(&mut stream.take(LINGERING_BYTES), &mut tokio::io::sink()).await
        };
        let _ = timeout(LINGERING_TIME, linger).await;
    }
}

/// In HTTP/1.0 a body without a length ends when the connection does, so only a reset shows that it was cut short.
fn close_mid_response(session: DownstreamSession) {
    let has_no_length = session.response_written().is_some_and(|head| !head.headers.contains_key(CONTENT_LENGTH));
    if has_no_length
        && session.req_header().version == Version::HTTP_10
        && let Some(stream) = session.into_http1_stream()
    {
        socket::reset(stream);
    }
}
