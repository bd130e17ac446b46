//! The second half of an exchange: fetching the response, judging it, and relaying it.

use bytes::{Bytes, BytesMut};
use http::header::{CONNECTION, CONTENT_LENGTH, RANGE, SET_COOKIE, TRANSFER_ENCODING, UPGRADE};
use http::{Method, StatusCode, Version};
use pingora::ErrorType::InvalidHTTPHeader;
use pingora::http::ResponseHeader;
use tokio::time::Instant;

use super::exchange::{Exchange, header_edits};
use super::link::{Arrival, Link};
use super::origins::{Protocol, Trust};
use super::reply::{keep_alive_if_drainable, send_informational};
use super::request::{Stop, is_timeout};
use super::rewrite::{self, Rewriter};
use super::{forwarded, grpc};
use crate::expr::Phase;
use crate::facts::admission::{HOP_BY_HOP, nominated};
use crate::facts::body::Body;
use crate::facts::{Response, headers};
use crate::rule::{Action, Rule};

/// How often a request is sent again after finding its pooled connection closed.
const MOST_RETRIES: usize = 3;

/// How much of the resource the origin is asked for.
#[derive(Clone, Copy)]
enum Extent {
    AsAsked,
    Whole,
}

fn facts_of<'a>(head: &'a ResponseHeader, body: Option<&'a Body>) -> Option<Response<'a>> {
    Some(Response { status: head.status.as_u16(), headers: &head.headers, body })
}

fn is_stream(head: &ResponseHeader) -> bool {
    Response { status: head.status.as_u16(), headers: &head.headers, body: None }.is_stream()
}

impl<'a> Exchange<'a> {
    pub async fn forward(&mut self, request_edits: &[&Rule]) -> Result<(), Stop> {
        let read_ahead = self.read_ahead.take().map(BytesMut::freeze);
        let (mut link, mut head) = self.fetch(request_edits, read_ahead.as_ref(), Extent::AsAsked).await?;
        let request = self.visit.client.req_header();
        if head.status == StatusCode::PARTIAL_CONTENT && self.may_redact(&head) && request.headers.contains_key(RANGE) {
            // A match could be fetched in two halves. Only now do we know that it is text.
            if !request.method.is_safe() || link.has_streamed {
                return Err(Stop::origin(InvalidHTTPHeader, "it sent part of a response that is to be redacted"));
            }
            (link, head) = Box::pin(self.fetch(request_edits, read_ahead.as_ref(), Extent::Whole)).await?;
        }
        self.visit.client.circumstances.origin_status = Some(head.status.as_u16());
        if !self.visit.site.policy.judges_responses {
            drop(read_ahead);
            return self.relay(link, head, Bytes::new(), &[]).await;
        }
        let mut edits = self.judge(Phase::HeaderFilter, facts_of(&head, None)).await?;
        let (held, body) = self.hold(&mut link, &head).await?;
        edits.extend(self.judge(Phase::BodyFilter, facts_of(&head, body.as_ref())).await?);
        drop((body, read_ahead));
        self.relay(link, head, held, &edits).await
    }

    fn may_redact(&self, head: &ResponseHeader) -> bool {
        self.visit.site.policy.is_enforced()
            && self.visit.site.policy.redacts()
            && rewrite::may_be_text(head)
            && self.case.may_redact(&self.visit.facts(None))
    }

    /// Sends the request, and gives the origin's final response head.
    async fn fetch(
        &mut self,
        edits: &[&Rule],
        read_ahead: Option<&Bytes>,
        extent: Extent,
    ) -> Result<(Link, Box<ResponseHeader>), Stop> {
        let (origins, patience) = (&self.visit.site.origins, self.visit.sites.config.settings.limits.origin_timeout);
        let protocol = if grpc::is_grpc(self.visit.client.req_header()) { Protocol::Http2 } else { Protocol::Http1 };
        let mut retries = 0;
        loop {
            let mut request = self.forwarded_head(edits);
            if read_ahead.is_some() {
                request.remove("expect");
            }
            if matches!(extent, Extent::Whole) {
                request.drop_range();
            }
            let request = request.finish().map_err(Stop::Client)?;
            let chosen = match self.chosen.take() {
                None => origins.choose().await,
                chosen => chosen,
            };
            let is_safe = self.visit.client.req_header().method.is_safe();
            let can_risk = is_safe && retries == 0 && self.visit.client.is_body_empty();
            let accepted = if can_risk { Trust::Doubtful } else { Trust::Sound };
            let lease = origins.connect(chosen, protocol, &self.visit.worker.pool, accepted, patience).await;
            let lease = lease.map_err(Stop::Origin)?;
            self.visit.request.origin_ip = Some(lease.endpoint.address.ip().to_canonical());
            // The origin may have closed a pooled connection as we took it. A request that can have no effect is safe to repeat.
            let may_repeat = lease.is_reused && is_safe && retries < MOST_RETRIES;
            let (stop, has_streamed) =
                match Link::open(lease, request, read_ahead.cloned().unwrap_or_default(), self.visit.client, patience)
                    .await
                {
                    Ok(mut link) => match self.final_head(&mut link).await {
                        Ok(head) => return Ok((link, head)),
                        Err(stop) => (stop, link.has_streamed),
                    },
                    Err(stop) => (stop, false),
                };
            if !may_repeat || has_streamed || !matches!(&stop, Stop::Origin(error) if !is_timeout(error)) {
                return Err(stop);
            }
            retries += 1;
        }
    }

    /// Passes on the informational responses that come before it.
    async fn final_head(&mut self, link: &mut Link) -> Result<Box<ResponseHeader>, Stop> {
        loop {
            let Arrival::Head(mut head) = link.next(self.visit.client, None).await? else {
                return Err(Stop::origin(InvalidHTTPHeader, "it sent no response"));
            };
            if head.status == StatusCode::SWITCHING_PROTOCOLS
                && !forwarded::is_websocket(self.visit.client.req_header())
            {
                return Err(Stop::origin(InvalidHTTPHeader, "it switched protocols unasked"));
            }
            if head.status == StatusCode::SWITCHING_PROTOCOLS || !head.status.is_informational() {
                return Ok(head);
            }
            if self.visit.client.req_header().version != Version::HTTP_10 {
                head.set_version(Version::HTTP_11);
                send_informational(self.visit.client, head).await.map_err(Stop::Client)?;
            }
        }
    }

    /// Reads the start of the body if a rule wants it. Gives what was read, and what the rules see of it.
    async fn hold(&mut self, link: &mut Link, head: &ResponseHeader) -> Result<(Bytes, Option<Body>), Stop> {
        if !self.case.wants_response_body(&self.visit.facts(facts_of(head, None))) {
            return Ok((Bytes::new(), None));
        }
        let limits = &self.visit.sites.config.settings.limits;
        let (mut held, mut deadline) = (BytesMut::new(), None);
        while !is_stream(head) && held.len() <= limits.inspect_body {
            let Arrival::Body(piece) = link.next(self.visit.client, deadline).await? else { break };
            held.extend_from_slice(&piece);
            // From the first byte, not from the head: a body that is merely late is still judged.
            deadline = deadline.or((!held.is_empty()).then(|| Instant::now() + limits.response_hold));
        }
        let body = Body::inspect(&held, link.has_ended(), &head.headers, limits.inspect_body);
        Ok((held.freeze(), Some(body)))
    }

    async fn relay(
        &mut self,
        mut link: Link,
        mut head: Box<ResponseHeader>,
        held: Bytes,
        edits: &[&'a Rule],
    ) -> Result<(), Stop> {
        let redactions = edits
            .iter()
            .filter_map(|rule| if let Action::Redact(redaction) = &rule.action { Some(redaction) } else { None });
        let mut rewriter = Rewriter::prepare(redactions, &mut head, &self.visit.client.req_header().headers)?;
        let (status, streams) = (head.status, is_stream(&head));
        self.prepare_head(&mut head, edits).map_err(Stop::Origin)?;
        keep_alive_if_drainable(self.visit.client);
        let is_whole = !self.has_body(status)
            || link.has_ended() && held.is_empty() && rewriter.is_none() && link.trailers.is_none();
        self.visit.client.send_head(head, is_whole).await.map_err(Stop::Client)?;
        if status == StatusCode::SWITCHING_PROTOCOLS {
            self.visit.client.tunnel = Some(Box::pin(link.into_tunnel(self.visit.client)).await?.into());
            return Ok(());
        }
        if streams {
            link.expect_stream(self.visit.client);
        }

        let mut piece = held;
        loop {
            match &mut rewriter {
                None => self.send(piece).await?,
                Some(rewriter) => {
                    let mut input = &piece[..];
                    while let Some(output) = rewriter.next(&mut input)? {
                        self.send(output).await?;
                        // A small input can expand for a long time, and other clients share the thread.
                        tokio::task::coop::consume_budget().await;
                    }
                }
            }
            let Arrival::Body(next) = link.next(self.visit.client, None).await? else { break };
            piece = next;
        }
        if let Some(rewriter) = rewriter.filter(|_| self.has_body(status)) {
            self.send(rewriter.finish()?).await?;
        }
        if let Some(trailers) = link.trailers.take() {
            self.visit.client.write_response_trailers(*trailers).await.map_err(Stop::Client)?;
        }
        self.visit.client.finish_body().await.map_err(Stop::Client)?;
        link.release(&self.visit.worker.pool, self.visit.client).await
    }

    async fn send(&mut self, piece: Bytes) -> Result<(), Stop> {
        self.visit.client.send_piece(piece).await.map_err(Stop::Client)
    }

    fn has_body(&self, status: StatusCode) -> bool {
        self.visit.client.req_header().method != Method::HEAD && !matches!(status.as_u16(), 100..200 | 204 | 304)
    }

    /// Turns the origin's head into ours: its connection is not the client's.
    fn prepare_head(&mut self, head: &mut ResponseHeader, edits: &[&Rule]) -> pingora::Result<()> {
        let codings = headers::joined(&head.headers, &TRANSFER_ENCODING);
        if !codings.is_empty() && !codings.trim().eq_ignore_ascii_case("chunked") {
            return pingora::Error::e_explain(InvalidHTTPHeader, "it used a transfer coding that was not offered");
        }
        head.set_version(Version::HTTP_11);
        let is_upgrade = head.status == StatusCode::SWITCHING_PROTOCOLS;
        // Pingora replaces `Connection` itself, and taking a header out reorders the rest.
        let mut dropped = nominated(&head.headers);
        dropped.extend(head.headers.keys().filter(|name| *name != CONNECTION && HOP_BY_HOP.contains(name)).cloned());
        for name in &dropped {
            if !(is_upgrade && name == UPGRADE) {
                head.remove_header(name);
            }
        }
        if head.status == StatusCode::NO_CONTENT {
            head.remove_header(&CONTENT_LENGTH);
        } else if let Some(length) = headers::repeated_length(&head.headers) {
            head.insert_header(CONTENT_LENGTH, length)?;
        }
        for edit in header_edits(edits) {
            edit.remove.iter().for_each(|name| drop(head.remove_header(name)));
            edit.set.iter().try_for_each(|(name, value)| head.insert_header(name.clone(), value))?;
        }
        if let Some(cookie) = self.new_session_cookie() {
            head.append_header(SET_COOKIE, cookie)?;
        }
        if self.has_body(head.status) && !head.headers.contains_key(CONTENT_LENGTH) {
            match self.visit.client.req_header().version {
                Version::HTTP_11 => head.insert_header(TRANSFER_ENCODING, "chunked")?,
                Version::HTTP_2 => {}
                // HTTP/1.0 has no chunks: there, closing the connection ends the body.
                _ => self.visit.client.set_keepalive(None),
            }
        }
        Ok(())
    }
}
