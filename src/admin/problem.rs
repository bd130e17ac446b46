//! Errors, as `application/problem+json`.

use axum::http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::{Value, json};
use tracing::error;

use super::operation::json_response;
use crate::store;

/// What is wrong with one field.
#[derive(Debug, Serialize)]
pub struct FieldError {
    /// Such as `["body", "conditions", 0, "ip"]`.
    pub loc: Vec<Value>,
    pub detail: String,
}

#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    detail: String,
    errors: Vec<FieldError>,
    pub allow: Option<String>,
}

impl ApiError {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self { status, detail: detail.into(), errors: Vec::new(), allow: None }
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
            // Gcore's SDK takes a 409 for a passing lock, and would try again.
            StatusCode::CONFLICT => headers.insert("x-should-retry", HeaderValue::from_static("false")),
            _ => self.allow.and_then(|methods| headers.insert("allow", methods.parse().ok()?)),
        };
        response
    }
}
