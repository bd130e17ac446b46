//! The ways in which a request can end without the origin's response.

use std::io;
use std::time::Duration;

use pingora::{Error, ErrorType};

use crate::pages::{LocalResponse, Page};
use crate::rule::Rule;

/// Why the pipeline stopped. `local_response::send_for` turns each of these into what the client gets.
#[derive(Debug)]
pub enum Abort {
    /// Send one of our pages, as HTML or as JSON according to the request's `Accept` header.
    ErrorPage(ErrorPage),
    /// Send this response as it is.
    Respond(LocalResponse),
    /// The origin could not be reached, or its response cannot be used.
    Upstream(Box<Error>),
    /// Reading from the client, or writing to it, failed.
    Downstream(Box<Error>),
}

impl Abort {
    /// The request is malformed, or cannot be taken as it is. The page shows the reason.
    pub fn bad_request(status: u16, reason: &'static str) -> Self {
        Self::ErrorPage(ErrorPage::new(status, Page::BadRequest(reason)))
    }

    /// The origin is at fault. The cause goes to the log, and not to the client.
    pub fn upstream(kind: ErrorType, cause: &'static str) -> Self {
        Self::Upstream(Error::explain(kind, cause))
    }
}

/// One of our pages, before the reference id and the other details of the request are filled in.
#[derive(Debug)]
pub struct ErrorPage {
    pub status: u16,
    pub page: Page,
    pub retry_after: Option<Duration>,
}

impl ErrorPage {
    pub fn new(status: u16, page: Page) -> Self {
        Self { status, page, retry_after: None }
    }

    /// The page for a `block` action. Only a 429 says when to try again.
    pub fn block(rule: &Rule, status: u16, retry_after: Duration) -> Self {
        match status {
            429 => Self { status, page: Page::RateLimited, retry_after: Some(retry_after) },
            _ if rule.policy_slug() == Some("csrf") => Self::new(status, Page::CsrfBlocked),
            _ => Self::new(status, Page::Blocked),
        }
    }
}

/// An error as a sentence for the log, without the names of Pingora's error types.
pub fn describe(error: &Error) -> String {
    let context = error.context.as_ref().map_or(error.etype.as_str(), |context| context.as_str());
    match &error.cause {
        Some(cause) => format!("{context}: {cause}"),
        None => context.to_owned(),
    }
}

pub fn write_error(cause: io::Error) -> Box<Error> {
    let kind = if cause.kind() == io::ErrorKind::TimedOut { ErrorType::WriteTimedout } else { ErrorType::WriteError };
    Error::because(kind, "cannot write to the connection", cause)
}

pub fn is_timeout(error: &Error) -> bool {
    matches!(error.etype, ErrorType::ConnectTimedout | ErrorType::ReadTimedout | ErrorType::WriteTimedout)
}
