//! One request to the origin over HTTP/2.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, RecvStream, SendStream};
use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderMap, Uri, Version};
use pingora::ErrorType::{H2Error, ReadTimedout, WriteTimedout};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::prelude::timeout as with_timeout;
use pingora::{OrErr, Result};

use super::part::ResponsePart;
use crate::config::Origin;
use crate::facts::target;

/// One HTTP/2 stream to the origin, which carries data both ways at once.
pub struct Http2Call {
    pub connection: SendRequest<Bytes>,
    /// `None` if the request has no body.
    upload: Option<SendStream<Bytes>>,
    response: ResponseFuture,
    download: Option<RecvStream>,
    /// Whether the origin has yet to make room for what it was last sent.
    pub is_congested: bool,
    pub head: Option<ResponseHeader>,
    pub trailers: Option<Box<HeaderMap>>,
}

impl Http2Call {
    pub async fn start(
        connection: SendRequest<Bytes>,
        head: &RequestHeader,
        has_body: bool,
        origin: &Origin,
    ) -> Result<Box<Self>> {
        let mut parts = head.as_owned_parts();
        let host = parts.headers.remove(HOST).filter(|host| !host.is_empty());
        let uri = Uri::builder()
            .scheme(origin.scheme())
            .authority(host.as_ref().map_or(origin.authority.as_bytes(), |host| host.as_bytes()))
            .path_and_query(&*target::as_text(head.raw_path()));
        (parts.uri, parts.version) = (uri.build().or_err(H2Error, "the request has no valid target")?, Version::HTTP_2);
        let mut connection = connection.ready().await.or_err(H2Error, "it does not speak HTTP/2")?;
        let (response, upload) = connection
            .send_request(http::Request::from_parts(parts, ()), !has_body)
            .or_err(H2Error, "it refused the request")?;
        let upload = has_body.then_some(upload);
        Ok(Box::new(Self {
            connection,
            upload,
            response,
            download: None,
            is_congested: false,
            head: None,
            trailers: None,
        }))
    }

    /// Never waits, so that the response keeps flowing. Send no more while it is congested.
    pub fn send_chunk(&mut self, chunk: Bytes, is_last: bool) -> bool {
        let Some(upload) = &mut self.upload else { return true };
        let is_sent = upload.send_data(chunk, is_last).is_ok();
        self.is_congested = is_sent && !is_last;
        is_sent
    }

    /// Waits until the origin has room for more of the request's body, or has closed the stream.
    pub async fn wait_for_room(&mut self, timeout: Duration) -> Result<()> {
        with_timeout(timeout, poll_fn(|context| self.poll_room(context)))
            .await
            .or_err(WriteTimedout, "it stopped reading")
    }

    fn poll_room(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if let Some(upload) = self.upload.as_mut().filter(|_| self.is_congested) {
            upload.reserve_capacity(1);
            if upload.capacity() == 0 {
                let _ = ready!(upload.poll_capacity(context));
            }
        }
        self.is_congested = false;
        Poll::Ready(())
    }

    /// Gives the next part of the response and whether it is the last, or `None` when the congestion ends.
    pub async fn read(&mut self, timeout: Option<Duration>) -> Result<Option<(ResponsePart, bool)>> {
        let next = poll_fn(|context| {
            if self.is_congested && self.poll_room(context).is_ready() {
                return Poll::Ready(Ok(None));
            }
            self.poll_response(context).map(|part| part.map(Some).or_err(H2Error, "the request over HTTP/2 failed"))
        });
        match timeout {
            Some(timeout) => with_timeout(timeout, next).await.or_err(ReadTimedout, "it did not answer in time")?,
            None => next.await,
        }
    }

    fn poll_response(&mut self, context: &mut Context<'_>) -> Poll<Result<(ResponsePart, bool), h2::Error>> {
        let Some(download) = &mut self.download else {
            return self.poll_head(context).map_ok(|is_end| (ResponsePart::Head, is_end));
        };
        Poll::Ready(Ok(match ready!(download.poll_data(context)).transpose()? {
            Some(chunk) => {
                download.flow_control().release_capacity(chunk.len())?;
                (ResponsePart::Body(chunk), false)
            }
            None => {
                self.trailers = ready!(download.poll_trailers(context))?.map(Box::new);
                (ResponsePart::End, true)
            }
        }))
    }

    /// Reads a 1xx or final head, and tells whether the response ends with it.
    fn poll_head(&mut self, context: &mut Context<'_>) -> Poll<Result<bool, h2::Error>> {
        if let Some(informational) = ready!(self.response.poll_informational(context)) {
            self.head = Some(informational?.into_parts().0.into());
            return Poll::Ready(Ok(false));
        }
        let (mut head, body) = ready!(Pin::new(&mut self.response).poll(context))?.into_parts();
        // The `h2` crate holds the body to the first length, and an HTTP/1 client might believe another.
        if let Some(length) = head.headers.get(CONTENT_LENGTH).cloned() {
            if length.is_empty() {
                return Poll::Ready(Err(Reason::PROTOCOL_ERROR.into()));
            }
            head.headers.insert(CONTENT_LENGTH, length);
        }
        self.head = Some(head.into());
        Poll::Ready(Ok(self.download.insert(body).is_end_stream()))
    }
}
