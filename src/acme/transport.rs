//! Carries `instant-acme`'s requests over our own HTTP client, which has timeouts and follows `HTTPS_PROXY`.
//!
//! That client blocks, so each order has a thread to itself.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use http::header::{RETRY_AFTER, USER_AGENT};
use http::{Request, StatusCode};
use hyper::body::Body;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use ureq::{Agent, AsSendBody, SendBody};

use super::failure::{self, Cause, Failure};
use crate::util::http_client::retry_after;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_RESPONSE_SIZE: u64 = 1 << 20;
/// The longest of Let's Encrypt's rate limits lasts a week.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(7 * 86_400);
/// What RFC 9773 suggests between two requests for renewal information.
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(6 * 3600);
/// How often a rate limit that names no time is tried.
const RATE_LIMIT_WAIT: Duration = Duration::from_secs(600);
/// `instant-acme` tries each of these three times itself.
const BAD_NONCE_ATTEMPTS: usize = 10;

thread_local!(static LAST_RETRY_AFTER: Cell<Duration> = const { Cell::new(Duration::ZERO) });

/// The `Retry-After` of this thread's last response, which `instant-acme` does not pass on. It is zero if there was none.
pub fn last_retry_after() -> Duration {
    LAST_RETRY_AFTER.get()
}

pub struct Transport(pub Agent);

/// Makes one call of `instant-acme`, and repeats it while the authority rejects our nonces, as it may at any time.
pub fn call<T>(mut request: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let runtime = runtime.map_err(|error| Failure::new(Cause::Other, &error.to_string()))?;
    let mut attempts = 1..;
    loop {
        match runtime.block_on(request()) {
            Err(Error::Api(problem))
                if failure::is_kind(&problem, "badNonce") && attempts.next() < Some(BAD_NONCE_ATTEMPTS) => {}
            result => return Ok(result?),
        }
    }
}

impl HttpClient for Transport {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let agent = self.0.clone();
        Box::pin(async move {
            let (mut head, mut body) = request.into_parts();
            head.headers.remove(USER_AGENT);
            let frame = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await;
            let body = frame.and_then(|frame| frame.ok()?.into_data().ok()).unwrap_or_default();
            let sent = match &body[..] {
                [] => send(&agent, Request::from_parts(head, SendBody::none())),
                body => send(&agent, Request::from_parts(head, body)),
            };
            sent.map_err(|failure| Error::Other(failure.into()))
        })
    }
}

fn send(agent: &Agent, request: Request<impl AsSendBody>) -> Result<BytesResponse, Failure> {
    let server = request.uri().authority().map(ToString::to_string).unwrap_or_default();
    let unreachable =
        |error| Failure::new(Cause::Unavailable(None), &format!("cannot reach the CA at {server}: {error}"));
    let request = agent.configure_request(request).https_only(true).timeout_global(Some(TIMEOUT)).build();
    let (mut parts, mut body) = agent.run(request).map_err(unreachable)?.into_parts();
    let body = body.with_config().limit(MAX_RESPONSE_SIZE).read_to_vec().map_err(unreachable)?;
    let status = parts.status;
    let wait = retry_after(&parts.headers).map(|wait| wait.min(MAX_RETRY_AFTER));
    LAST_RETRY_AFTER.set(wait.unwrap_or_default());
    if status.is_client_error() || status.is_server_error() {
        let problem = serde_json::from_slice(&body).ok();
        let is_limited = status == StatusCode::TOO_MANY_REQUESTS
            || problem.as_ref().is_some_and(|problem| failure::is_kind(problem, "rateLimited"));
        if is_limited || status.is_server_error() || problem.is_none() {
            let message = match &problem {
                Some(problem) => failure::quote(problem),
                None => format!("the CA at {server} responded with {status}"),
            };
            return Err(Failure::new(Cause::Unavailable(wait.or(is_limited.then_some(RATE_LIMIT_WAIT))), &message));
        }
    }
    // `instant-acme` panics on a huge value here, and refuses renewal information that has none.
    parts.headers.insert(RETRY_AFTER, wait.unwrap_or(DEFAULT_RETRY_AFTER).as_secs().into());
    Ok(BytesResponse { parts, body: Box::new(Bytes::from(body)) })
}
