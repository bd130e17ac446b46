//! An HTTP/1 connection, request after request.

use bytes::BytesMut;
use http::Version;
use http::header::CONTENT_LENGTH;
use pingora::prelude::timeout;
use pingora::protocols::http::ServerSession;
use pingora::protocols::{Shutdown, Stream};
use tokio::io::AsyncReadExt;

use super::head::{self, Failure};
use super::{Connection, LINGER};
use crate::pages::{Page, Pages};
use crate::proxy::client::Client;
use crate::proxy::reply::{self, Reply};
use crate::proxy::request;
use crate::proxy::socket;

const LINGER_BYTES: u64 = 1 << 20;
/// The start of HTTP/2's preface, which is made to look like a head.
const HTTP2: &[u8] = b"PRI * HTTP/2.0\r\n\r\n";

/// In HTTP/1.0 a body without a length ends when the connection does, so only a reset shows that it was cut short.
fn break_off(client: Client) {
    let has_no_length = client.response_written().is_some_and(|head| !head.headers.contains_key(CONTENT_LENGTH));
    if has_no_length
        && client.req_header().version == Version::HTTP_10
        && let ServerSession::H1(session) = client.session
    {
        socket::reset(session.into_inner());
    }
}

impl Connection {
    /// Gives the stream back, with what was read of it, if the client speaks HTTP/2.
    pub(super) async fn serve_http1(&self, mut stream: Stream, mut buffer: BytesMut) -> Option<(Stream, BytesMut)> {
        let (gateway, mut stopping) = (&self.worker.gateway, self.stopping.clone());
        let mut stopped = std::pin::pin!(async move { drop(stopping.wait_for(|stopping| *stopping).await) });
        loop {
            if buffer.is_empty() {
                let patience = gateway.sites.load().config.settings.limits.idle_timeout;
                tokio::select! {
                    biased;
                    read = timeout(patience, head::read_more(&mut stream, &mut buffer)) => read.ok()?.ok()?,
                    () = &mut stopped => return None,
                }
            }
            let sites = gateway.sites.load_full();
            let limits = &sites.config.settings.limits;
            let received = head::complete(&mut stream, &mut buffer, limits).await;
            if buffer.starts_with(HTTP2) {
                return Some((stream, buffer));
            }
            let mut client = Client::new(ServerSession::new_http1(stream), limits.stall_timeout);
            client.set_pipelining_enabled(true);
            client.set_pipelined_prefix(buffer);
            let refusal = match received {
                Ok(()) => client
                    .read_request()
                    .await
                    .err()
                    .map(|_| Reply::new(400, Page::BadRequest("the request is malformed"))),
                Err(Failure::Refused(reply)) => Some(reply),
                Err(Failure::Closed) => return None,
            };
            if let Some(reply) = refusal {
                Box::pin(self.refuse(client, &reply, &sites.config.settings.pages)).await;
                return None;
            }
            if *self.stopping.borrow() {
                client.set_keepalive(None);
            }
            self.place.start_work()?;
            if request::serve(&self.worker, &sites, &mut client, &self.peer).await.is_err() {
                break_off(client);
                return None;
            }
            if let Some(tunnel) = client.tunnel.take() {
                let ServerSession::H1(session) = client.session else { return None };
                // A tunnel can last for hours, and must not keep replaced rules in memory.
                let stall_timeout = limits.stall_timeout;
                drop(sites);
                Box::pin(tunnel.run(session.into_inner(), stall_timeout)).await;
                return None;
            }
            self.place.start_waiting();
            if !client.is_body_done() {
                timeout(LINGER, client.drain_request_body()).await.ok()?.ok()?;
            }
            let (reused, pipelined) = client.session.finish().await.ok()??.into_parts();
            (stream, buffer) = (reused, pipelined.unwrap_or_default());
        }
    }

    /// Answers a request that could not be read, and closes.
    async fn refuse(&self, mut client: Client, reply: &Reply, pages: &Pages) {
        self.worker.gateway.telemetry.metrics.refusals.with_label_values(&[&reply.status.to_string()]).inc();
        client.set_keepalive(None);
        client.set_close_on_response_before_downstream_finish(false);
        let id = request::new_id();
        let _ = reply::send(&mut client, reply.render(pages, false, &id, self.peer.address), &id, true).await;
        if let ServerSession::H1(session) = client.session {
            let mut stream = session.into_inner();
            let linger = async {
                Shutdown::shutdown(&mut *stream).await;
                tokio::io::copy(&mut stream.take(LINGER_BYTES), &mut tokio::io::sink()).await
            };
            let _ = timeout(LINGER, linger).await;
        }
    }
}
