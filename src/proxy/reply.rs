//! Sends responses of our own.

use std::net::IpAddr;
use std::time::Duration;

use http::header::{CACHE_CONTROL, CONTENT_LENGTH, EXPECT};
use pingora::Result;
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use super::client::Client;
use crate::facts::headers;
use crate::pages::{Canned, Details, Page, Pages};
use crate::time::Timestamp;

/// An unwanted body up to this size is read and dropped, to keep the connection.
const DRAINED: u64 = 1 << 20;

/// A page that is yet to be filled in for its reader.
#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub page: Page,
    retry_after: Option<Duration>,
}

impl Reply {
    pub fn new(status: u16, page: Page) -> Self {
        Self { status, page, retry_after: None }
    }

    pub fn block(status: u16, retry_after: Duration) -> Self {
        let is_rate_limit = status == 429;
        Self {
            status,
            page: if is_rate_limit { Page::RateLimited } else { Page::Blocked },
            retry_after: is_rate_limit.then_some(retry_after),
        }
    }

    pub fn render(&self, pages: &Pages, as_json: bool, reference_id: &str, client: IpAddr) -> Canned {
        let details = Details { status: self.status, reference_id, client, time: Timestamp::now() };
        let mut canned = if as_json { pages.json(self.page, &details) } else { pages.html(self.page, &details, None) };
        if matches!(self.page, Page::Blocked | Page::RateLimited) {
            canned = canned.with("X-Celwall-Action", "block");
        }
        match self.retry_after {
            Some(wait) => canned.with("Retry-After", wait.as_millis().div_ceil(1000).max(1).to_string()),
            None => canned,
        }
    }
}

/// Needs no request, so it can answer one that could not be read.
pub async fn send(client: &mut Client, canned: Canned, request_id: &str, with_body: bool) -> Result<()> {
    let mut head = Box::new(ResponseHeader::build(canned.status, Some(10))?);
    for (name, value) in canned.headers {
        head.append_header(name, value)?;
    }
    head.insert_header(CONTENT_LENGTH, canned.body.len())?;
    head.insert_header(CACHE_CONTROL, "no-store")?;
    head.insert_header("X-Request-Id", request_id)?;
    client.send_head(head, !with_body).await?;
    if with_body {
        client.send_piece(canned.body.into()).await?;
    }
    client.finish_body().await
}

/// Called before a final response, which may come before the end of the request's body.
pub fn keep_alive_if_drainable(session: &mut ServerSession) {
    let request_headers = &session.req_header().headers;
    let declared = headers::joined(request_headers, &CONTENT_LENGTH).parse().unwrap_or(0);
    // A client that waits for 100 Continue may or may not send its body after all.
    let may_withhold = request_headers.contains_key(EXPECT) && session.response_written().is_none();
    session.set_close_on_response_before_downstream_finish(may_withhold || declared > DRAINED);
}

/// Pingora takes any response that precedes the end of the body, even 100 Continue, as a reason to close.
pub async fn send_informational(session: &mut ServerSession, head: Box<ResponseHeader>) -> Result<()> {
    session.set_close_on_response_before_downstream_finish(false);
    session.write_response_header(head).await
}
