//! How long an origin can be expected to keep an idle connection open.

use std::time::{Duration, Instant};

use http::header::CONNECTION;
use http::{HeaderMap, HeaderName};

use crate::facts::headers;

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
/// What is assumed of an origin that does not state its timeout. It is the shortest that is in common use.
const ASSUMED_TIMEOUT: Duration = Duration::from_secs(1);
/// A longer timeout than this makes no difference, and could overflow a time.
const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// What is known about when the origin will close a connection that has just become idle.
#[derive(Clone, Copy)]
pub struct KeepAlive {
    /// The origin's timer cannot have started before this. It may have started before we had relayed its response.
    answered_at: Instant,
    /// The `timeout` in its `Keep-Alive` header.
    timeout: Option<Duration>,
}

impl KeepAlive {
    /// Reads a response's headers. `None` if they say that the connection will carry no more requests.
    pub fn after(response_headers: &HeaderMap, answered_at: Instant) -> Option<Self> {
        let (connection, hint) =
            (headers::joined(response_headers, &CONNECTION), headers::joined(response_headers, &KEEP_ALIVE));
        // The tests for an empty hint and for plain `keep-alive` only save time on the usual response.
        let parameter = |wanted: &str| {
            let mut parameters = Some(&hint)
                .filter(|hint| !hint.is_empty())?
                .split([',', ';'])
                .filter_map(|parameter| parameter.split_once('='));
            let (_, value) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
            value.trim().trim_matches('"').parse::<f64>().ok()
        };
        let timeout = parameter("timeout").and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let is_closing = connection != "keep-alive"
            && headers::tokens(&connection).any(|token| token.eq_ignore_ascii_case("close"))
            || timeout == Some(Duration::ZERO)
            || parameter("max") == Some(0.0);
        (!is_closing).then_some(Self { answered_at, timeout: timeout.map(|timeout| timeout.min(MAX_TIMEOUT)) })
    }

    /// HTTP/2 has no `Keep-Alive` header. gRPC servers keep their connections for minutes, so they need no margin.
    pub fn for_http2(is_grpc: bool) -> Self {
        Self { answered_at: Instant::now(), timeout: is_grpc.then_some(MAX_TIMEOUT) }
    }

    /// Until when the connection may be given a request that cannot be repeated. The margin is wide, because servers
    /// check their timers coarsely and the request takes time to arrive.
    pub fn safe_until(&self, idle_since: Instant) -> Instant {
        let timeout = self.timeout.unwrap_or(ASSUMED_TIMEOUT);
        (idle_since + timeout * 2 / 5).min(self.answered_at + timeout * 3 / 4)
    }

    /// From when the connection should not be used at all, if the origin has said so.
    pub fn expiry(&self, idle_since: Instant) -> Option<Instant> {
        self.timeout.map(|timeout| idle_since + timeout * 3 / 4)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_is_trusted_for_a_part_of_its_timeout() {
        // The milliseconds until it is unsafe for a POST, and until it expires.
        for (name, value, expected) in [
            ("connection", "keep-alive", Some((400, None))),
            ("keep-alive", "max=9, Timeout=\"10\"", Some((4000, Some(7500)))),
            ("keep-alive", "timeout=-1", Some((400, None))),
            ("keep-alive", "timeout=1e15", Some((34_560_000, Some(64_800_000)))),
            ("keep-alive", "timeout=0", None),
            ("keep-alive", "timeout=5; max=0", None),
            ("connection", "keep-alive, Close", None),
        ] {
            let now = Instant::now();
            let millis = |time: Instant| (time - now).as_millis();
            let hint = KeepAlive::after(&HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]), now);
            assert_eq!(
                hint.map(|hint| (millis(hint.safe_until(now)), hint.expiry(now).map(millis))),
                expected,
                "{value}"
            );
        }
    }
}
