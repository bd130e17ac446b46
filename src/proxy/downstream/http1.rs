//! An HTTP/1 connection, which serves its requests one after another.

use bytes::BytesMut;
use pingora::prelude::timeout;
use pingora::protocols::{Shutdown, Stream};
use tokio::io::AsyncReadExt;

use super::connection::{Connection, LINGERING_TIME};
use super::handler::Handler;
use super::proxy_protocol;
use super::read_head::{HeadError, read_head, read_more};
use super::session::{DownstreamSession, Http1Session, Protocol};
use crate::proxy::abort::Abort;
use crate::proxy::http1::skip_line_breaks;
use crate::proxy::shutdown;
use crate::proxy::socket::Socket;

/// How much is read and dropped after a rejected head, before the connection is closed.
const LINGERING_BYTES: u64 = 1 << 20;
/// The start of HTTP/2's preface, which is designed to look like an HTTP/1 head.
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\n";

/// Serves requests until the connection closes. If the client turns out to speak HTTP/2, this gives the stream back
/// with nothing consumed. `buffer` holds what has already been read.
pub async fn serve<H: Handler>(connection: &Connection<H>, mut stream: Stream, mut buffer: BytesMut) -> Option<Stream> {
    let (Connection { handler, peer, permit, .. }, mut stopping) = (connection, connection.stopping.clone());
    let mut stopped = std::pin::pin!(shutdown::begun(&mut stopping));
    let (state, mut has_waited, mut is_first_request) = (H::ConnectionState::default(), false, true);
    loop {
        // A stray line break after a body does not start a request, so it must not start the header timeout either.
        skip_line_breaks(&mut buffer);
        let socket = Socket::of(&stream);
        if buffer.is_empty() {
            socket.set_read_timeout(Some(handler.limits().idle_timeout));
            tokio::select! {
                biased;
                read = read_more(socket, &mut buffer) => read?,
                () = &mut stopped => return None,
            }
            socket.set_read_timeout(None);
            // It may also have come in a packet of its own. Only one is skipped so, or they could keep the connection open.
            if !std::mem::replace(&mut has_waited, true) {
                continue;
            }
        }
        has_waited = false;
        let limits = handler.limits();
        socket.set_write_timeout(limits.stall_timeout);
        let received = read_head(socket, &mut buffer, &limits).await;
        if buffer.starts_with(HTTP2_PREFACE) {
            socket.put_back(buffer.freeze());
            return Some(stream);
        }
        if std::mem::take(&mut is_first_request) {
            proxy_protocol::warn_if_unexpected(&buffer);
        }
        let mut http1 = Http1Session::new(stream);
        let parsed = match received {
            Ok(length) => http1.parse(buffer, length).await,
            Err(HeadError::Rejected(abort)) => Err(abort),
            Err(HeadError::Closed) => return None,
        };
        // Closing an idle connection later could cross with its next request.
        http1.keeps_alive &= !handler.is_stopping();
        let mut session = DownstreamSession::new(Protocol::Http1(http1), limits.stall_timeout);
        if let Err(abort) = parsed {
            Box::pin(reject_and_close(connection, session, abort)).await;
            return None;
        }

        permit.mark_busy()?;
        if handler.serve(&mut session, peer, &state).await.is_err() {
            let _ = session.into_http1()?.abandon().await;
            return None;
        }
        // A tunnel runs here and not in the pipeline, which would keep a replaced configuration in memory for hours.
        if let Some(tunnel) = session.tunnel.take() {
            let (stream, received) = session.into_http1()?.into_parts().await?;
            Socket::of(&stream).put_back(received.freeze());
            Box::pin(tunnel.run(stream, limits.stall_timeout, connection.stopping.clone())).await;
            return None;
        }
        permit.mark_idle();

        if !session.is_body_done() {
            Box::pin(timeout(LINGERING_TIME, session.drain_body())).await.ok()?.ok()?;
        }
        let http1 = session.into_http1()?;
        if !http1.keeps_alive {
            // Only closing would send a reset in place of the FIN if anything is unread, such as a stray line break.
            Shutdown::shutdown(&mut *http1.into_stream()).await;
            return None;
        }
        (stream, buffer) = http1.into_parts().await?;
    }
}

/// Answers a request whose head could not be parsed, and closes the connection once the client has had time to read that.
async fn reject_and_close<H: Handler>(connection: &Connection<H>, mut session: DownstreamSession, abort: Abort) {
    connection.handler.reject(&mut session, &connection.peer, abort).await;
    if let Some(mut stream) = session.into_http1().map(Http1Session::into_stream) {
        let linger = async {
            Shutdown::shutdown(&mut *stream).await;
            tokio::io::copy(&mut stream.take(LINGERING_BYTES), &mut tokio::io::sink()).await
        };
        let _ = timeout(LINGERING_TIME, linger).await;
    }
}
