//! Origin connections that belong to one client connection.
//!
//! NTLM and Negotiate sign in a connection and not a request: the origin serves whatever follows on that connection as
//! the same user. Such a connection must never reach the pool, and the login's steps must all travel on it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use http::HeaderMap;
use http::header::WWW_AUTHENTICATE;
use parking_lot::Mutex;

use super::connection::{Connection, ConnectionKind};
use super::endpoint::Endpoint;
use super::keepalive::KeepAlive;
use super::origins::{AcquiredConnection, Origins, Source};

/// How many idle ones a client connection keeps. It has several only with HTTP/2, or behind a proxy.
const MAX_PINNED: usize = 8;
/// How the names of such schemes start. `nego` covers Negotiate and Nego2.
const SCHEMES: [&str; 4] = ["ntlm", "nego", "kerberos", "pku2u"];

/// The items of an `Authorization` or `WWW-Authenticate` value that name a scheme which signs in the connection.
fn connection_logins(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let starts_with = |item: &[u8], scheme: &str| {
        item.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()))
    };
    let items = value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    items.filter(move |item| SCHEMES.iter().any(|scheme| starts_with(item, scheme)))
}

pub fn signs_in_connection(authorization: &[u8]) -> bool {
    connection_logins(authorization).next().is_some()
}

/// Whether a response shows that such a login is under way or done, whichever request header carried it.
pub fn continues_login(response_headers: &HeaderMap) -> bool {
    let has_token = |challenge: &[u8]| challenge.contains(&b' ');
    response_headers.get_all(WWW_AUTHENTICATE).iter().any(|value| connection_logins(value.as_bytes()).any(has_token))
}

struct Pinned {
    /// A proxy in front of us may send several clients' requests on one connection.
    client: IpAddr,
    endpoint: Arc<Endpoint>,
    kind: ConnectionKind,
    connection: Connection,
    safe_until: Instant,
    expiry: Option<Instant>,
}

/// The idle origin connections of one client connection. They are closed when it is.
#[derive(Default)]
pub struct PinnedConnections(Mutex<Vec<Pinned>>);

impl PinnedConnections {
    /// The address at which the client has signed in, if any.
    pub fn endpoint(&self, client: IpAddr, origins: &Origins) -> Option<Arc<Endpoint>> {
        let all = self.0.lock();
        let own = all.iter().rfind(|pinned| pinned.client == client && origins.contains(&pinned.endpoint))?;
        Some(own.endpoint.clone())
    }

    /// A connection that the origin may be about to close is still taken, since any other would not be signed in.
    /// `avoids_stale` is for a request that cannot be repeated and brings a login of its own.
    pub fn take(
        &self,
        client: IpAddr,
        origins: &Origins,
        kind: &ConnectionKind,
        avoids_stale: bool,
    ) -> Option<AcquiredConnection> {
        let mut all = self.0.lock();
        loop {
            let index = all.iter().rposition(|pinned| {
                pinned.client == client && pinned.kind == *kind && origins.contains(&pinned.endpoint)
            })?;
            let Pinned { endpoint, mut connection, safe_until, expiry, .. } = all.remove(index);
            let expiry = if avoids_stale { Some(safe_until) } else { expiry };
            if expiry.is_none_or(|expiry| Instant::now() < expiry) && connection.is_usable() {
                return Some(AcquiredConnection { connection, endpoint, source: Source::Pinned });
            }
        }
    }

    pub fn put(
        &self,
        client: IpAddr,
        endpoint: Arc<Endpoint>,
        kind: ConnectionKind,
        connection: Connection,
        keep_alive: KeepAlive,
    ) {
        let mut all = self.0.lock();
        if all.len() == MAX_PINNED {
            all.remove(0);
        }
        let now = Instant::now();
        all.push(Pinned {
            client,
            endpoint,
            kind,
            connection,
            safe_until: keep_alive.safe_until(now),
            expiry: keep_alive.expiry(now),
        });
    }
}
