//! One request on an HTTP/2 connection.
//!
//! This works on the `h2` stream that Pingora's session would wrap, because that session drops 1xx responses and
//! overwrites the origin's `Date`.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Request};
use pingora::ErrorType::{H2Error, ReadError, WriteError};
use pingora::http::RequestHeader;
use pingora::protocols::http::v2::write_body;
use pingora::{Error, OrErr, Result};

use super::ResponseHead;
use crate::proxy::http2::IncomingBody;

/// Flow control does not apply to heads, so those for a client that does not read would pile up in memory.
const MAX_INFORMATIONAL: u8 = 16;

pub struct Http2Session {
    pub(super) head: RequestHeader,
    request_body: IncomingBody,
    has_read_data: bool,
    has_read_end: bool,
    responder: SendResponse<Bytes>,
    informational_sent: u8,
    /// Present from when the head has been sent until the response ends.
    response_body: Option<SendStream<Bytes>>,
    /// How long the client may leave its flow-control window closed.
    write_timeout: Duration,
}

impl Http2Session {
    pub fn new(request: Request<IncomingBody>, responder: SendResponse<Bytes>, write_timeout: Duration) -> Box<Self> {
        let (head, request_body) = request.into_parts();
        Box::new(Self {
            head: head.into(),
            request_body,
            has_read_data: false,
            has_read_end: false,
            responder,
            informational_sent: 0,
            response_body: None,
            write_timeout,
        })
    }

    pub(super) fn is_body_empty(&self) -> bool {
        !self.has_read_data
            && (self.request_body.is_end_stream()
                || self.head.headers.get(CONTENT_LENGTH).is_some_and(|length| length == "0"))
    }

    pub(super) fn is_body_done(&self) -> bool {
        self.has_read_end || self.request_body.is_end_stream() || self.is_body_empty()
    }

    pub(super) async fn read_chunk(&mut self) -> Result<Option<Bytes>> {
        let chunk =
            poll_fn(|context| self.request_body.poll_data(context)).await.or_err(ReadError, "cannot read the body")?;
        match &chunk {
            Some(chunk) => self.has_read_data |= !chunk.is_empty(),
            None => self.has_read_end = true,
        }
        Ok(chunk)
    }

    pub(super) async fn wait_for_reset(&mut self) -> Box<Error> {
        let _ = poll_fn(|context| match &mut self.response_body {
            Some(body) => body.poll_reset(context),
            None => self.responder.poll_reset(context),
        })
        .await;
        Error::explain(H2Error, "the client reset the stream")
    }

    pub(super) fn send_informational(&mut self, head: ResponseHead<'_>) -> Result<()> {
        if self.informational_sent == MAX_INFORMATIONAL {
            return Ok(());
        }
        self.informational_sent += 1;
        self.responder.send_informational(head.to_http2()?).or_err(WriteError, "cannot send a 1xx response")
    }

    pub(super) fn send_head(&mut self, head: ResponseHead<'_>, is_whole_response: bool) -> Result<()> {
        let sent = self.responder.send_response(head.to_http2()?, is_whole_response);
        self.response_body = Some(sent.or_err(WriteError, "cannot send the response")?).filter(|_| !is_whole_response);
        Ok(())
    }

    pub(super) async fn send_chunk(&mut self, chunk: Bytes, is_last: bool) -> Result<()> {
        let Some(body) = &mut self.response_body else { return Ok(()) };
        write_body(body, chunk, is_last, Some(self.write_timeout)).await?;
        self.response_body.take_if(|_| is_last);
        Ok(())
    }

    pub(super) fn finish_body(&mut self, trailers: Option<HeaderMap>) -> Result<()> {
        let Some(mut body) = self.response_body.take() else { return Ok(()) };
        match trailers {
            Some(trailers) => body.send_trailers(trailers),
            None => body.send_data(Bytes::new(), true),
        }
        .or_err(WriteError, "cannot end the response")
    }

    /// Tells the client that a response is incomplete. Dropping the stream would say `CANCEL`, as if that were intended.
    pub fn abandon(&mut self) {
        if let Some(body) = &mut self.response_body {
            body.send_reset(Reason::INTERNAL_ERROR);
        }
    }
}
