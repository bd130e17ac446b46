//! Health checks of an origin's addresses.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::header::{CONNECTION, HOST, USER_AGENT};
use pingora::http::RequestHeader;
use pingora::{Error, ErrorType, OrErr};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::call::{Call, HeadForm};
use super::connection::ConnectionKind;
use super::endpoint::Endpoint;
use crate::config::{HealthCheck, Protocol, UpstreamConfig};
use crate::facts::headers;
use crate::util::text::lossy;

/// Without a `health_check`, this is how often we try to connect to an address that is down.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// The health-check loop.
pub async fn run_checks(endpoints: &ArcSwap<Vec<Arc<Endpoint>>>, settings: Arc<UpstreamConfig>) {
    let check = settings.health_check.as_ref();
    loop {
        let current = endpoints.load_full();
        let due = current.iter().filter(|endpoint| check.is_some() || !endpoint.is_up());
        due.map(|endpoint| check_one(endpoint.clone(), settings.clone())).collect::<JoinSet<_>>().join_all().await;
        sleep(check.map_or(RETRY_INTERVAL, |check| check.interval)).await;
    }
}

async fn check_one(endpoint: Arc<Endpoint>, settings: Arc<UpstreamConfig>) {
    let attempt = || async {
        match &settings.health_check {
            Some(check) => timeout(check.timeout, send_check(&endpoint, check, &settings))
                .await
                .or_err(ErrorType::ReadTimedout, "its health check got no response")?,
            // Only a client can say which name to ask for.
            None if settings.tls.server_name_from_host => endpoint.check_reachable().await,
            None => {
                endpoint.open(&ConnectionKind::new(settings.protocol, &settings, ""), Duration::MAX).await.map(drop)
            }
        }
    };
    let mut result = attempt().await;
    // One lost check does not take an origin out.
    if result.is_err() && endpoint.is_up() {
        result = attempt().await;
    }
    result.map_or_else(|error| endpoint.mark_down(&error), |()| endpoint.mark_up());
}

async fn send_check(endpoint: &Endpoint, check: &HealthCheck, settings: &UpstreamConfig) -> pingora::Result<()> {
    let own_host = check.host.as_ref().map(|host| lossy(host.as_bytes()));
    let host = own_host.as_deref().or(settings.host.as_deref());
    let is_server_name = own_host.is_some() || settings.tls.server_name.is_none();
    let server_name = host.filter(|_| is_server_name).and_then(headers::host_name).unwrap_or_default();
    let connection =
        endpoint.open(&ConnectionKind::new(settings.protocol, settings, &server_name), check.timeout).await?;
    let mut request = Box::new(RequestHeader::build("GET", check.path.as_str().as_bytes(), None)?);
    request.insert_header(HOST, host.unwrap_or(&endpoint.origin.authority))?;
    request.insert_header(USER_AGENT, "celwall-health-check")?;
    if settings.protocol == Protocol::Http1 {
        request.insert_header(CONNECTION, "close")?;
    }
    let mut call = Call::start(connection, HeadForm::Parsed(request), false, &endpoint.origin, check.timeout).await?;
    loop {
        call.read(None).await?;
        match call.head().map_or(0, |head| head.status.as_u16()) {
            100 | 102..200 => {}
            200..400 => return Ok(()),
            status => return Error::e_explain(ErrorType::HTTPStatus(status), format!("its health check got {status}")),
        }
    }
}
