//! The admin port.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;

use crate::proxy::Gateway;

pub fn routes(gateway: Arc<Gateway>) -> Router {
    Router::new().route("/healthz", get(health)).route("/metrics", get(metrics)).with_state(gateway)
}

async fn health() -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], "{\"status\":\"ok\"}\n")
}

async fn metrics(State(gateway): State<Arc<Gateway>>) -> impl IntoResponse {
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], gateway.telemetry.metrics.render(&gateway.tables()))
}
