//! HTTP/2 to the origin: opening a connection, and one request on it.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Ping, Reason, SendStream};
use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderMap, Uri, Version};
use pingora::ErrorType::{H2Error, ReadTimedout, WriteTimedout};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::prelude::timeout as with_timeout;
use pingora::protocols::Stream;
use pingora::{Error, ErrorType, OrErr, Result};
use tokio::sync::oneshot;

use super::part::ResponsePart;
use crate::config::Origin;
use crate::facts::target;
use crate::proxy::http2::{DATA_FRAME_BUDGET, IncomingBodies, IncomingBody};

const WINDOW: u32 = 1 << 20;
const MAX_HEAD_SIZE: u32 = 256 << 10;
/// The type of an error which proves that the origin has not acted on the request, so that it can be sent again.
pub const UNPROCESSED: ErrorType = ErrorType::Custom("unprocessed");

/// An HTTP/2 connection, which a task of its own drives.
pub struct Http2Connection {
    requests: SendRequest<Bytes>,
    bodies: IncomingBodies,
    /// Dropping it tells that task that nobody will use the connection again.
    _in_use: oneshot::Sender<()>,
}

impl Http2Connection {
    /// Once the connection has been dropped, the origin has `timeout` to take what is still queued for it.
    pub async fn open(stream: Stream, timeout: Duration) -> Result<Self, h2::Error> {
        let mut options = h2::client::Builder::new();
        options.enable_push(false).initial_window_size(WINDOW).initial_connection_window_size(WINDOW);
        options.data_frame_budget(DATA_FRAME_BUDGET);
        let bodies = IncomingBodies::default();
        let (requests, mut driver) =
            options.max_header_list_size(MAX_HEAD_SIZE).handshake(bodies.watch(stream)).await?;
        let (pings, (in_use, dropped)) = (driver.ping_pong(), oneshot::channel());
        tokio::spawn(async move {
            tokio::select! {
                _ = &mut driver => {}
                _ = dropped => drop(tokio::time::timeout(timeout, driver).await),
            }
        });
        // The handshake reads nothing, so only this shows that the origin speaks HTTP/2 while another can still be tried.
        if let Some(mut pings) = pings {
            pings.ping(Ping::opaque()).await?;
        }
        Ok(Self { requests, bodies, _in_use: in_use })
    }

    pub fn is_usable(&mut self, context: &mut Context<'_>) -> bool {
        matches!(self.requests.poll_ready(context), Poll::Ready(Ok(())))
    }
}

/// One HTTP/2 stream to the origin, which carries data both ways at once.
pub struct Http2Call {
    pub connection: Http2Connection,
    /// `None` if the request has no body.
    upload: Option<SendStream<Bytes>>,
    response: ResponseFuture,
    download: Option<IncomingBody>,
    /// Whether the origin has yet to make room for what it was last sent.
    pub is_congested: bool,
    pub head: Option<ResponseHeader>,
    pub trailers: Option<Box<HeaderMap>>,
}

impl Http2Call {
    pub async fn start(
        mut connection: Http2Connection,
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
        let requests = &mut connection.requests;
        poll_fn(|context| requests.poll_ready(context)).await.or_err(UNPROCESSED, "it has closed the connection")?;
        let (response, upload) = requests
            .send_request(http::Request::from_parts(parts, ()), !has_body)
            .or_err(UNPROCESSED, "it refused the request")?;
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
            .or_err(WriteTimedout, "it stopped reading the request body")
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
            self.poll_response(context).map(|part| part.map(Some).map_err(|error| self.describe(error)))
        });
        match timeout {
            Some(timeout) => with_timeout(timeout, next).await.or_err(ReadTimedout, "it did not respond in time")?,
            None => next.await,
        }
    }

    fn describe(&self, error: h2::Error) -> Box<Error> {
        // A graceful GOAWAY fails only the streams that came too late for it.
        let unprocessed = if error.is_go_away() { Reason::NO_ERROR } else { Reason::REFUSED_STREAM };
        if self.head.is_none() && error.is_remote() && error.reason() == Some(unprocessed) {
            return Error::explain(UNPROCESSED, "it refused the request without processing it");
        }
        Error::because(H2Error, "the request over HTTP/2 failed", error)
    }

    fn poll_response(&mut self, context: &mut Context<'_>) -> Poll<Result<(ResponsePart, bool), h2::Error>> {
        let Some(download) = &mut self.download else {
            return self.poll_head(context).map_ok(|is_end| (ResponsePart::Head, is_end));
        };
        Poll::Ready(Ok(match ready!(download.poll_data(context))? {
            Some(chunk) => (ResponsePart::Body(chunk), false),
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
        Poll::Ready(Ok(self.download.insert(self.connection.bodies.add(body)).is_end_stream()))
    }
}
