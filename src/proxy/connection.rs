//! One client connection, request after request.

use std::net::IpAddr;
use std::time::Duration;

use bytes::BytesMut;
use pingora::prelude::timeout;
use pingora::protocols::http::ServerSession;
use pingora::protocols::{Shutdown, Stream};
use prometheus::IntGauge;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::watch;

use super::head::{self, Failure};
use super::reply::{self, Reply};
use super::request;
use super::server::Worker;
use super::socket::Socket;
use crate::pages::{Page, Pages};

/// How long the rest of an unwanted body is read. Closing on unread data resets
/// the connection, and the client would lose the reply.
const LINGER: Duration = Duration::from_secs(5);
const LINGER_BYTES: u64 = 1 << 20;

struct Counted<'a>(&'a IntGauge);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.dec();
    }
}

pub async fn serve(worker: &Worker, stream: TcpStream, peer: IpAddr, mut stopping: watch::Receiver<bool>) {
    let metrics = &worker.gateway.telemetry.metrics;
    metrics.connections.inc();
    let _counted = Counted(&metrics.connections);
    let _ = stream.set_nodelay(true);
    let mut stream: Stream = Box::new(Socket::new(stream));
    let mut buffer = BytesMut::new();
    loop {
        if buffer.is_empty() {
            let patience = worker.gateway.sites.load().config.settings.limits.idle_timeout;
            tokio::select! {
                biased;
                read = timeout(patience, head::read_more(&mut stream, &mut buffer)) => if !matches!(read, Ok(Ok(()))) { return },
                _ = stopping.wait_for(|stopping| *stopping) => return,
            }
        }
        let sites = worker.gateway.sites.load_full();
        let limits = &sites.config.settings.limits;
        let received = head::complete(&mut stream, &mut buffer, limits).await;
        let mut session = ServerSession::new_http1(stream);
        session.set_pipelining_enabled(true);
        session.set_pipelined_prefix(buffer);
        session.set_read_timeout(Some(limits.stall_timeout));
        session.set_write_timeout(Some(limits.stall_timeout));
        let refusal = match received {
            Ok(()) => session
                .read_request()
                .await
                .err()
                .map(|_| Reply::new(400, Page::BadRequest("the request is malformed"))),
            Err(Failure::Refused(reply)) => Some(reply),
            Err(Failure::Closed) => return,
        };
        if let Some(reply) = refusal {
            metrics.refusals.with_label_values(&[&reply.status.to_string()]).inc();
            return refuse(session, &reply, &sites.config.settings.pages, peer).await;
        }
        if *stopping.borrow() {
            session.set_keepalive(None);
        }
        if request::serve(worker, &sites, &mut session, peer).await.is_err() {
            return;
        }
        if !session.is_body_done() && !matches!(timeout(LINGER, session.drain_request_body()).await, Ok(Ok(()))) {
            return;
        }
        let Ok(Some(reusable)) = session.finish().await else { return };
        let (reused, pipelined) = reusable.into_parts();
        (stream, buffer) = (reused, pipelined.unwrap_or_default());
    }
}

/// Answers a request that could not be read, and closes.
async fn refuse(mut session: ServerSession, reply: &Reply, pages: &Pages, peer: IpAddr) {
    session.set_keepalive(None);
    session.set_close_on_response_before_downstream_finish(false);
    let id = request::new_id();
    let _ = reply::send(&mut session, reply.render(pages, false, &id, peer), &id).await;
    if let ServerSession::H1(session) = session {
        let mut stream = session.into_inner();
        Shutdown::shutdown(&mut *stream).await;
        let _ = timeout(LINGER, tokio::io::copy(&mut stream.take(LINGER_BYTES), &mut tokio::io::sink())).await;
    }
}
