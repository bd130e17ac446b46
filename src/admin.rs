//! The admin port: health, metrics, the management API and the console.

mod analytics;
mod console;
mod contract;
mod descriptor;
mod domains;
mod error;
mod listen;
mod listing;
mod openapi;
mod operation;
mod reputation;
mod rules;
mod schema;

use std::sync::{Arc, LazyLock};

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::json;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::control::ControlPlane;
use error::ApiError;
use operation::Operation;

const MAX_BODY_SIZE: usize = 1 << 20;

static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| {
    [
        domains::operations(),
        rules::operations(),
        reputation::operations(),
        descriptor::operations(),
        analytics::operations(),
    ]
    .into_iter()
    .flatten()
    .collect()
});

struct Admin {
    control: Arc<ControlPlane>,
    /// Serves while the configuration has no token of its own.
    generated_token: String,
}

pub async fn serve(listener: tokio::net::TcpListener, control: Arc<ControlPlane>, generated_token: String) {
    let admin = Arc::new(Admin { control, generated_token });
    listen::serve(
        listener,
        console::files().route("/healthz", get(health)).route("/metrics", get(metrics)).fallback(api).with_state(admin),
    )
    .await;
}

/// A node that is cut off from its fleet still serves, so a load balancer must not take it out.
async fn health(State(admin): State<Arc<Admin>>) -> Response {
    let health = match admin.control.gateway.status.degraded_reason() {
        Some(reason) => json!({"status": "degraded", "reason": reason}),
        None => json!({"status": "ok"}),
    };
    operation::json_response(StatusCode::OK, &health)
}

async fn metrics(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], admin.control.gateway.render_metrics())
}

impl Admin {
    fn authorise(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        let credentials =
            headers.get(AUTHORIZATION).and_then(|value| str::from_utf8(value.as_bytes()).ok()?.split_once(' '));
        let offered = credentials
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("apikey") || scheme.eq_ignore_ascii_case("bearer"));
        let config = self.control.gateway.config();
        let expected = config.settings.admin_token.as_ref().unwrap_or(&self.generated_token);
        // Hashed first, so that not even the length shows in the time taken.
        match offered {
            Some((_, token)) if Sha256::digest(token.trim())[..].ct_eq(&Sha256::digest(expected)[..]).into() => Ok(()),
            Some(_) => Err(ApiError::new(StatusCode::UNAUTHORIZED, "The token is wrong.")),
            None => {
                Err(ApiError::new(StatusCode::UNAUTHORIZED, "Send the admin token as `Authorization: APIKey TOKEN`."))
            }
        }
    }
}

async fn api(State(admin): State<Arc<Admin>>, request: Request) -> Result<Response, ApiError> {
    let (head, body) = request.into_parts();
    admin.authorise(&head.headers)?;
    if head.uri.path() == "/openapi.json" {
        return Ok(operation::json_response(StatusCode::OK, &openapi::describe(&OPERATIONS)));
    }
    let body = tokio::time::timeout(listen::TIMEOUT, axum::body::to_bytes(body, MAX_BODY_SIZE)).await;
    let body = body.map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "The body took too long to arrive."))?;
    let body = body
        .map_err(|_| ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "The body is incomplete, or larger than 1 MiB."))?;
    // It runs to its end even if the client leaves, so that what is stored is always what is enforced.
    let work = tokio::task::spawn_blocking(move || match head.uri.path().starts_with(console::API) {
        true => operation::dispatch(&console::OPERATIONS, &[console::API], &admin.control, &head, &body),
        false => operation::dispatch(&OPERATIONS, &operation::VERSIONS, &admin.control, &head, &body),
    });
    work.await.map_err(|_| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "The request could not be completed."))?
}
