//! Redirects plain HTTP to HTTPS.

use http::HeaderMap;
use http::header::HOST;

use crate::acme;
use crate::config::Redirect;
use crate::facts::{Request, headers};
use crate::pages::LocalResponse;

/// `None` for a request that is to be served as it is. The origin's own ACME client may need plain HTTP.
pub fn to_https(
    redirect: Redirect,
    request: &Request,
    request_headers: &HeaderMap,
    listening_on: u16,
) -> Option<LocalResponse> {
    let (host, target) = (&request.host, request.target.raw());
    if request.secure
        || host.is_empty()
        || !target.starts_with('/')
        || request.target.path().starts_with(acme::HTTP_PREFIX)
    {
        return None;
    }
    // Behind a mapping such as Docker's, the client's port is not the one that we listen on.
    let names_a_port = headers::joined(request_headers, &HOST)
        .rsplit_once(':')
        .is_some_and(|(_, port)| port.parse().is_ok_and(|port: u16| port != 80));
    let location = match redirect {
        Redirect::ToPort(port) if port != 443 => format!("https://{host}:{port}{target}"),
        Redirect::Automatic if names_a_port => format!("https://{host}:{listening_on}{target}"),
        _ => format!("https://{host}{target}"),
    };
    Some(LocalResponse::new(308, "text/plain", "This site is served over HTTPS.\n").with("Location", location))
}
