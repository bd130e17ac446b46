//! The admin port, which serves `/healthz`, `/readyz`, `/metrics`, the management API and the web console.
//!
//! The API is compatible with Gcore's WAAP API. In these modules, "the vendor" is Gcore.

mod account;
mod analytics;
mod auth;
mod console;
mod contract;
mod descriptor;
mod domains;
mod error;
mod ip_info;
mod listen;
mod listing;
mod openapi;
mod operation;
mod page_sets;
mod policies;
mod reputation;
mod request;
mod response;
mod router;
mod rules;
mod settings;

use std::sync::{Arc, LazyLock};

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use axum::{Router, middleware};
use serde_json::json;

use crate::control::ControlPlane;
use auth::Authenticator;
use operation::{Operation, VERSIONS};
use response::json_response;

/// The management API's operations. Each is served under every prefix in [`VERSIONS`].
static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| {
    [
        account::operations(),
        domains::operations(),
        settings::operations(),
        page_sets::operations(),
        ip_info::operations(),
        rules::operations(),
        policies::operations(),
        reputation::operations(),
        descriptor::operations(),
        analytics::operations(),
    ]
    .into_iter()
    .flatten()
    .collect()
});

/// Serves the admin port for ever. `generated_token` is the token to ask for while the configuration sets none.
pub async fn serve(listener: tokio::net::TcpListener, control: Arc<ControlPlane>, generated_token: String) {
    let operations = router::routes(VERSIONS[0], &OPERATIONS)
        .merge(router::routes(VERSIONS[1], &OPERATIONS))
        .merge(router::routes(console::API_PREFIX, &console::OPERATIONS));
    // The token is checked first, so a client without one cannot tell which routes exist.
    let authenticator = Arc::new(Authenticator { control: control.clone(), generated_token });
    let protected = Router::new()
        .route("/openapi.json", any(async || json_response(StatusCode::OK, &openapi::describe(&OPERATIONS))))
        .fallback_service(router::into_service(operations, control.clone()))
        .layer(middleware::map_request_with_state(authenticator, auth::require_token));
    let public = console::files()
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics));
    listen::serve(listener, public.fallback_service(protected).with_state(control)).await;
}

/// A degraded node answers 200 too. It still serves traffic, so a load balancer must not take it out. So does one
/// that is stopping, or an orchestrator would kill it before its requests have ended.
async fn health(State(control): State<Arc<ControlPlane>>) -> Response {
    let health = match control.gateway.status.degraded_reason() {
        _ if control.gateway.status.is_stopping() => json!({"status": "stopping"}),
        Some(reason) => json!({"status": "degraded", "reason": reason}),
        None => json!({"status": "ok"}),
    };
    json_response(StatusCode::OK, &health)
}

/// A node that lacks some of its rules is not ready, so that a rollout does not replace nodes that have them.
async fn readiness(State(control): State<Arc<ControlPlane>>) -> Response {
    let (status, body) = match control.gateway.status.unready_reason() {
        _ if control.gateway.status.is_stopping() => (StatusCode::SERVICE_UNAVAILABLE, json!({"status": "stopping"})),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, json!({"status": "starting", "reason": reason})),
        None => (StatusCode::OK, json!({"status": "ready"})),
    };
    json_response(status, &body)
}

async fn metrics(State(control): State<Arc<ControlPlane>>) -> impl IntoResponse {
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], control.gateway.render_metrics())
}
