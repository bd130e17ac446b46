//! Responses of our own.

use std::net::IpAddr;
use std::time::Duration;

use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE, EXPECT, RETRY_AFTER};
use pingora::Result;
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use crate::facts::headers;
use crate::pages::{Details, Page};
use crate::time::Timestamp;

/// An unwanted body up to this size is read and dropped, to keep the connection.
const DRAINED: u64 = 1 << 20;

pub enum Form {
    Html,
    Json,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub page: Page,
    /// The `X-Celwall-Action` of a reply that a rule caused.
    pub action: Option<&'static str>,
    pub retry_after: Option<Duration>,
}

impl Reply {
    pub fn new(status: u16, page: Page) -> Self {
        Self { status, page, action: None, retry_after: None }
    }

    pub fn block(status: u16, retry_after: Duration) -> Self {
        let is_rate_limit = status == 429;
        let page = if is_rate_limit { Page::RateLimited } else { Page::Blocked };
        Self { status, page, action: Some("block"), retry_after: is_rate_limit.then_some(retry_after) }
    }

    pub async fn send(&self, session: &mut ServerSession, request_id: &str, client: IpAddr) -> Result<()> {
        let form = if headers::prefers_json(&session.req_header().headers) { Form::Json } else { Form::Html };
        keep_alive_if_drainable(session);
        self.write(session, form, request_id, client).await
    }

    /// Needs no request, so it can answer one that could not be read.
    pub async fn write(&self, session: &mut ServerSession, form: Form, request_id: &str, client: IpAddr) -> Result<()> {
        let details = Details { status: self.status, reference_id: request_id, client, time: Timestamp::now() };
        let (content_type, body) = match form {
            Form::Json => ("application/json", self.page.json(&details)),
            Form::Html => ("text/html; charset=utf-8", self.page.html(&details)),
        };
        let mut head = Box::new(ResponseHeader::build(self.status, Some(10))?);
        head.insert_header(CONTENT_TYPE, content_type)?;
        head.insert_header(CONTENT_LENGTH, body.len())?;
        head.insert_header(CACHE_CONTROL, "no-store")?;
        head.insert_header(CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'; img-src data:")?;
        head.insert_header("X-Request-Id", request_id)?;
        if let Some(action) = self.action {
            head.insert_header("X-Celwall-Action", action)?;
        }
        if let Some(wait) = self.retry_after {
            head.insert_header(RETRY_AFTER, wait.as_millis().div_ceil(1000).max(1) as u64)?;
        }
        session.write_response_header(head).await?;
        session.write_response_body(body.into(), true).await?;
        session.finish_body().await
    }
}

/// Called before a final response, which may come before the end of the request's body.
pub fn keep_alive_if_drainable(session: &mut ServerSession) {
    let request_headers = &session.req_header().headers;
    let declared = headers::joined(request_headers, &CONTENT_LENGTH).parse().unwrap_or(0);
    // A client that waits for 100 Continue may or may not send its body after all.
    let may_withhold = request_headers.contains_key(EXPECT) && session.response_written().is_none();
    session.set_close_on_response_before_downstream_finish(may_withhold || declared > DRAINED);
}
