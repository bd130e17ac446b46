//! The API's errors, which are sent as `application/problem+json`.

use axum::http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tracing::error;

use super::response::json_response;
use crate::control::{ChangeError, MAX_EXEMPTIONS, MAX_PAGE_SETS, MAX_RULES};
use crate::document::{Location, Problems};
use crate::schema::FieldError;
use crate::storage::fleet::FleetError;
use crate::storage::store;

/// An error response: a status, a message, and the fields that were invalid, if any.
#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    detail: String,
    errors: Vec<FieldError>,
    /// Whether another node changed the rules first, in which case the operation can be retried.
    pub is_conflict: bool,
}

impl ApiError {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self { status, detail: detail.into(), errors: Vec::new(), is_conflict: false }
    }

    pub fn not_found(what: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("There is no {what}."))
    }

    pub fn invalid(errors: Vec<FieldError>) -> Self {
        let name = |error: &FieldError| {
            error
                .loc
                .iter()
                .map(|step| step.as_str().map_or_else(|| step.to_string(), str::to_owned))
                .collect::<Vec<_>>()
                .join(".")
        };
        let detail =
            errors.first().map(|first| format!("{}: {}", name(first), first.detail.lines().next().unwrap_or_default()));
        Self { errors, ..Self::new(StatusCode::UNPROCESSABLE_ENTITY, detail.unwrap_or_default()) }
    }
}

/// The body's top-level key that contains `location`. A body is compiled from indented JSON, where each such key starts
/// a line.
fn top_level_key(location: &Location) -> Option<&str> {
    let text = &location.source.text;
    let start = text.get(..location.span.start)?.rfind("\n  \"")?;
    text[start..].split('"').nth(1)
}

impl From<Problems> for ApiError {
    fn from(problems: Problems) -> Self {
        let errors = problems.iter_errors().map(|problem| {
            let field = problem.location.as_ref().and_then(top_level_key);
            FieldError {
                loc: ["body"].into_iter().chain(field).map(Value::from).collect(),
                detail: problem.render_short(),
            }
        });
        Self::invalid(errors.collect())
    }
}

impl ApiError {
    pub fn unreadable(error: store::Error) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, format!("The events cannot be read: {error}."))
    }

    /// `path` leads from the body to the field.
    pub fn in_body(path: impl IntoIterator<Item = Value>, detail: String) -> Self {
        Self::invalid(vec![FieldError { loc: ["body".into()].into_iter().chain(path).collect(), detail }])
    }

    pub fn in_query(name: &str, detail: &str) -> Self {
        Self::invalid(vec![FieldError { loc: vec!["query".into(), name.into()], detail: detail.into() }])
    }
}

impl From<ChangeError> for ApiError {
    fn from(error: ChangeError) -> Self {
        let unavailable = |detail: String| Self::new(StatusCode::SERVICE_UNAVAILABLE, detail);
        match error {
            ChangeError::Invalid(problems) => problems.into(),
            ChangeError::Store(error) => error.into(),
            ChangeError::TooManyExemptions => Self::new(
                StatusCode::CONFLICT,
                format!(
                    "A domain can have at most {MAX_EXEMPTIONS} exemptions created in the console. Move some to the configuration file."
                ),
            ),
            ChangeError::TooManyPageSets => {
                Self::new(StatusCode::CONFLICT, format!("There can be at most {MAX_PAGE_SETS} custom page sets."))
            }
            ChangeError::Full => Self::new(
                StatusCode::CONFLICT,
                format!("A domain can have at most {MAX_RULES} rules created through the API."),
            ),
            ChangeError::Fleet(FleetError::Down(cause)) => {
                unavailable(format!("Nothing was changed, because Redis is unavailable: {cause}."))
            }
            ChangeError::Fleet(FleetError::Unconfirmed(cause)) => unavailable(format!(
                "The change was sent to Redis but not confirmed, so it may still take effect: {cause}."
            )),
            ChangeError::Fleet(FleetError::Conflict) => Self {
                is_conflict: true,
                ..unavailable("Nothing was changed, because of repeated conflicts with changes on other nodes.".into())
            },
        }
    }
}

impl From<store::Error> for ApiError {
    fn from(error: store::Error) -> Self {
        error!(%error, "cannot write to the store");
        let is_full = error.sqlite_error_code() == Some(rusqlite::ErrorCode::DiskFull);
        let status = if is_full { StatusCode::INSUFFICIENT_STORAGE } else { StatusCode::INTERNAL_SERVER_ERROR };
        Self::new(status, format!("Nothing was changed, because the store cannot be written to: {error}."))
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let title = self.status.canonical_reason().unwrap_or_default();
        let mut body = json!({
            "type": format!("http-{}", title.to_lowercase().replace(' ', "-")),
            "title": title,
            "status": self.status.as_u16(),
            "detail": self.detail,
        });
        if !self.errors.is_empty() {
            body["errors"] = json!(self.errors);
        }
        let mut response = json_response(self.status, &body);
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        match self.status {
            StatusCode::UNAUTHORIZED => headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("APIKey")),
            // Gcore's SDK retries these by default. Our 409 is permanent, and a retry after a 503 could create a rule
            // twice.
            StatusCode::CONFLICT | StatusCode::SERVICE_UNAVAILABLE => {
                headers.insert("x-should-retry", HeaderValue::from_static("false"))
            }
            _ => None,
        };
        response
    }
}
