//! Builds axum's routes from a table of operations.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::extract::{RawPathParams, Request, State};
use axum::http::header::ALLOW;
use axum::http::{Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, any_service, on};
use axum::{Router, middleware};

use super::error::ApiError;
use super::operation::Operation;
use super::response::json_response;
use super::{listen, request};
use crate::control::ControlPlane;
use crate::storage::event_store::Caller;

const MAX_BODY_SIZE: usize = 1 << 20;

/// Routes each operation's method and path, with `prefix` before the path.
pub fn routes(prefix: &'static str, operations: &'static [Operation]) -> Router<Arc<ControlPlane>> {
    let mut by_path = BTreeMap::<_, Vec<_>>::new();
    for operation in operations.iter().filter(|operation| operation.is_in(prefix)) {
        by_path.entry(&operation.path).or_default().push(operation);
    }
    let mut router = Router::new();
    for (path, operations) in by_path {
        let endpoints = operations.iter().map(|operation| endpoint(prefix, operation));
        let methods = endpoints.fold(method_not_allowed(&operations), MethodRouter::merge);
        router = router.route(&format!("{prefix}{path}"), methods);
    }
    router
}

/// Completes the routes with a 404, and with the steps that come before routing.
pub fn into_service(routes: Router<Arc<ControlPlane>>, control: Arc<ControlPlane>) -> MethodRouter {
    // A layer on the router itself would run after routing, which is too late to change the path.
    any_service(routes.fallback(async |uri: Uri| no_such_route(uri.path())).with_state(control))
        .layer(middleware::map_request(prepare))
}

/// The parts of the vendor's API that celwall lacks, each by a word in its paths.
const UNSERVED: [(&str, &str); 9] = [
    ("/api-path", "API discovery"),
    ("/api-discovery", "API discovery"),
    ("insight", "security insights"),
    ("/filter-templates", "filter templates"),
    ("/ip-info/attack-map", "the map of attacked countries"),
    ("/ip-info/top-sessions", "statistics by session"),
    ("/prebilling", "billing"),
    ("override", "policy overrides; use exemptions"),
    ("/analytics/events", "analytics/events; use analytics/requests"),
];

/// A script must be able to tell a route that is not served from an object that does not exist.
fn no_such_route(path: &str) -> ApiError {
    let feature = UNSERVED.iter().find(|(word, _)| path.contains(word));
    let reason = feature.map(|(_, feature)| format!(", because it does not support {feature}")).unwrap_or_default();
    let detail = format!("celwall does not serve this route{reason}. /openapi.json lists the routes that it serves.");
    ApiError::new(StatusCode::NOT_FOUND, detail)
}

/// Answers 405 to every method but those of `operations`. HEAD is named because axum would otherwise treat it as GET.
fn method_not_allowed(operations: &[&Operation]) -> MethodRouter<Arc<ControlPlane>> {
    let allowed = operations.iter().map(|operation| operation.method.as_str()).collect::<Vec<_>>().join(", ");
    let refuse = async move || {
        let error = ApiError::new(
            StatusCode::METHOD_NOT_ALLOWED,
            format!("This route does not support this method. It supports {allowed}."),
        );
        ([(ALLOW, allowed)], error)
    };
    on(MethodFilter::HEAD, refuse.clone()).fallback(refuse)
}

/// Buffers the body, within limits of size and time, and normalises the path.
async fn prepare(request: Request) -> Result<Request, ApiError> {
    let (mut head, body) = request.into_parts();
    let body = tokio::time::timeout(listen::TIMEOUT, axum::body::to_bytes(body, MAX_BODY_SIZE))
        .await
        .map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "Timed out reading the request body."))?
        .map_err(|_| {
            ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "The request body is incomplete, or larger than 1 MiB.")
        })?;
    // Trailing slashes are ignored. Path parameters are taken as written, so `%` is hidden from axum's decoding.
    let path = head.uri.path().trim_end_matches('/').replace('%', "%25");
    let query = head.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    head.uri = Uri::builder().path_and_query(path + &query).build().map_err(|_| no_such_route(""))?;
    Ok(Request::from_parts(head, Body::from(body)))
}

fn endpoint(prefix: &'static str, operation: &'static Operation) -> MethodRouter<Arc<ControlPlane>> {
    let method = MethodFilter::try_from(operation.method.clone()).expect("operations use standard methods");
    on(method, move |State(control), path, uri, body| call(prefix, operation, control, path, uri, body))
}

async fn call(
    prefix: &'static str,
    operation: &'static Operation,
    control: Arc<ControlPlane>,
    path: RawPathParams,
    uri: Uri,
    body: Bytes,
) -> Result<Response, ApiError> {
    let path = path.iter().map(|(name, text)| (name.to_owned(), text.to_owned())).collect();
    // The task runs to its end even if the client leaves, so that what is stored is always what is enforced.
    // Only the event queries of a GET are interrupted.
    let caller = Caller::default();
    let work = move || {
        let request = request::parse(operation, path, uri.query().unwrap_or_default(), &body)?;
        let response = (operation.handler)(&control, &request)?;
        Ok(match operation.success(prefix) {
            (status, Some(_)) => json_response(status, &response),
            (status, None) => status.into_response(),
        })
    };
    let task = match operation.method {
        Method::GET => tokio::task::spawn_blocking(caller.bind(work)),
        _ => tokio::task::spawn_blocking(work),
    };
    task.await.map_err(|_| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "The request could not be completed."))?
}
