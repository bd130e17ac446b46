//! One HTTP request for a list.

use std::time::Duration;

use http::StatusCode;
use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};

use super::parse::{Parsed, parse_list};
use crate::config::{ListText, RemoteList, Validators};
use crate::util::http_client::{AGENT, retry_after};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(60);

/// A new version of a list.
pub struct Download {
    pub list: Parsed,
    pub validators: Validators,
}

pub struct Failure {
    pub reason: String,
    /// How long the publisher has asked us to wait.
    pub retry_after: Option<Duration>,
}

impl From<String> for Failure {
    fn from(reason: String) -> Self {
        Self { reason, retry_after: None }
    }
}

/// Gives `None` if the publisher says that the saved copy is current.
pub fn fetch(remote: &RemoteList) -> Result<Option<Download>, Failure> {
    let (known, mut request) = (remote.validators().unwrap_or_default(), AGENT.get(&remote.url));
    for (name, value) in [(IF_NONE_MATCH, &known.etag), (IF_MODIFIED_SINCE, &known.last_modified)] {
        if !value.is_empty() {
            request = request.header(name, value);
        }
    }
    let request = request.config().timeout_connect(Some(CONNECT_TIMEOUT)).timeout_global(Some(TIMEOUT)).build();
    let reply = request.call().map_err(|error| error.to_string().replace(&remote.url, "the URL"))?;
    let header = |name| reply.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default().to_owned();
    match reply.status() {
        StatusCode::NOT_MODIFIED if known != Validators::default() => return Ok(None),
        status if status.is_success() && status != StatusCode::PARTIAL_CONTENT => {}
        status => {
            return Err(Failure {
                reason: format!("the server responded with {status}"),
                retry_after: retry_after(reply.headers()),
            });
        }
    }
    let validators = Validators { etag: header(ETAG), last_modified: header(LAST_MODIFIED) };
    let declared_size = reply.body().content_length().unwrap_or(0);
    let text = ListText::read(reply.into_body().into_reader(), declared_size).map_err(|error| error.to_string())?;
    Ok(Some(Download { list: parse_list(&remote.name, &remote.url, &text)?, validators }))
}
