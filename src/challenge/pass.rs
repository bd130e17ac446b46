//! Issues and reads passes, the signed cookies that prove that a client has solved a challenge.
//!
//! Each kind of challenge has its own cookie, so a tab that finishes a handshake cannot overwrite the captcha pass that
//! another tab has just earned.

use http::HeaderMap;
use http::header::COOKIE;

use super::ticket::Ticket;
use super::{Challenge, Challenger, is_within, take};
use crate::facts::headers;
use crate::facts::pass::{Pass, Signals};
use crate::storage::migrations;
use crate::util::signing::{Signer, stable_hash};
use crate::util::time::Timestamp;

/// How many networks a pass lists. This covers IPv4 and IPv6 for a device that moves between two networks.
const MAX_NETWORKS: usize = 4;
/// How many cookies of the right name are tried. Each one costs a signature check.
const MAX_CANDIDATES: usize = 4;

/// A pass is a fingerprint, its networks and a [`Trailer`]. The shortest has one network.
const MIN_LENGTH: usize = 32;
/// The version of a pass's format, which is the first byte of its trailer.
const VERSION: u8 = 1;

/// The last seven bytes of a pass.
struct Trailer {
    signals: Signals,
    /// A hash of the domain and the user agent.
    holder: [u8; 4],
}

impl Trailer {
    fn to_bytes(&self) -> Vec<u8> {
        [&[VERSION][..], &self.signals.0.to_be_bytes(), &self.holder].concat()
    }

    /// Splits a pass into its fingerprint and networks, and its trailer. It gives `None` for another version.
    fn split_off(payload: Vec<u8>) -> Option<(Vec<u8>, Self)> {
        let payload = migrations::upgrade_pass(payload);
        let (rest, &[VERSION, high, low, ref holder @ ..]) = payload.split_last_chunk::<7>()? else { return None };
        Some((rest.to_vec(), Self { signals: Signals(u16::from_be_bytes([high, low])), holder: *holder }))
    }
}

fn cookie_name(challenge: Challenge) -> &'static str {
    ["celwall_handshake", "celwall_captcha"][challenge as usize]
}

fn purpose(challenge: Challenge) -> &'static str {
    ["handshake-pass-v1", "captcha-pass-v1"][challenge as usize]
}

/// The signed content of a pass cookie.
struct PassCookie {
    /// The hash of the browser's fingerprint, or zero if there is none.
    fingerprint: u128,
    signals: Signals,
    /// Each network in which the pass was earned, with its expiry there, newest first.
    networks: Vec<([u8; 8], Timestamp)>,
}

impl Challenger<'_> {
    /// The passes of one kind that are genuine and unexpired, wherever they were earned.
    fn valid_cookies(&self, challenge: Challenge, request_headers: &HeaderMap) -> Vec<PassCookie> {
        let read = |token: &str| {
            let (rest, Trailer { signals, .. }) = Trailer::split_off(self.unseal(purpose(challenge), token)?)?;
            let payload = &mut rest.as_slice();
            let fingerprint = u128::from_be_bytes(take(payload)?);
            let networks = std::iter::from_fn(|| Some((take(payload)?, Timestamp(u64::from_be_bytes(take(payload)?)))));
            let networks: Vec<_> = networks.filter(|(_, expiry)| self.now < *expiry).collect();
            (!networks.is_empty()).then_some(PassCookie { fingerprint, signals, networks })
        };
        self.tokens(challenge, &headers::joined(request_headers, &COOKIE)).filter_map(read).collect()
    }

    fn tokens<'h>(&self, challenge: Challenge, cookie_header: &'h str) -> impl Iterator<Item = &'h str> {
        let is_ours = move |name: &str| {
            let suffix = name.strip_prefix(cookie_name(challenge));
            suffix.is_some_and(|suffix| suffix.is_empty() || suffix == format!("_{}", self.domain.id))
        };
        let cookies = headers::cookies(cookie_header).filter(move |(name, _)| is_ours(name));
        cookies.take(MAX_CANDIDATES).map(|(_, token)| token)
    }

    /// A signature covers the domain and the user agent. This hash of them tells a forged pass from one that has only
    /// outlived an update of the browser.
    fn holder_hash(&self) -> [u8; 4] {
        (stable_hash(&[&self.domain.id.to_be_bytes(), self.user_agent.as_bytes()]) as u32).to_be_bytes()
    }

    /// Whether the request has a pass that is malformed, or that is meant for this client and has a wrong signature.
    pub fn has_forged_pass(&self, request_headers: &HeaderMap) -> bool {
        let is_forged = |challenge, token| match Signer::unverified_payload(token) {
            Some(payload) if payload.len() >= MIN_LENGTH => {
                Trailer::split_off(payload).is_some_and(|(_, trailer)| trailer.holder == self.holder_hash())
                    && self.unseal(purpose(challenge), token).is_none()
            }
            _ => true,
        };
        let header = headers::joined(request_headers, &COOKIE);
        Challenge::ALL
            .into_iter()
            .any(|challenge| self.tokens(challenge, &header).any(|token| is_forged(challenge, token)))
    }

    /// The strongest pass that is good for this request, and when it expires.
    pub fn pass(&self, request_headers: &HeaderMap) -> Option<(Pass, Timestamp)> {
        let expiry_here = |cookie: &PassCookie| {
            let here = self.settings.bind_network.then(|| self.network());
            cookie.networks.iter().find(|(network, _)| here.is_none_or(|here| *network == here)).map(|(_, end)| *end)
        };
        Challenge::ALL.into_iter().rev().find_map(|challenge| {
            self.valid_cookies(challenge, request_headers).into_iter().find_map(|cookie| {
                let fingerprint = Some(cookie.fingerprint).filter(|hash| *hash != 0);
                Some((Pass { challenge, fingerprint, signals: cookie.signals }, expiry_here(&cookie)?))
            })
        })
    }

    pub(super) fn has_cookie(&self, challenge: Challenge, request_headers: &HeaderMap) -> bool {
        !self.valid_cookies(challenge, request_headers).is_empty()
    }

    pub(super) fn new_pass_expiry(&self) -> Timestamp {
        self.now + self.settings.pass_duration
    }

    /// The `Set-Cookie` value for a solved ticket. A dual-stack client may come back from the network where it was
    /// challenged, where it answered, or where it passed before, so the pass lists all of them.
    pub(super) fn grant(
        &self,
        ticket: &Ticket,
        Pass { fingerprint, signals, .. }: Pass,
        host: &str,
        request_headers: &HeaderMap,
    ) -> String {
        let expiry = self.new_pass_expiry();
        let earlier =
            self.valid_cookies(ticket.challenge, request_headers).into_iter().flat_map(|cookie| cookie.networks);
        let (mut payload, mut listed) = (fingerprint.unwrap_or(0).to_be_bytes().to_vec(), Vec::new());
        for (network, expiry) in [(self.network(), expiry), (ticket.network, expiry)].into_iter().chain(earlier) {
            if listed.len() < MAX_NETWORKS && !listed.contains(&network) {
                listed.push(network);
                payload.extend([network, expiry.0.to_be_bytes()].concat());
            }
        }
        payload.extend(Trailer { signals, holder: self.holder_hash() }.to_bytes());
        self.set_cookie(ticket.challenge, &self.seal(purpose(ticket.challenge), &payload), host)
    }

    fn set_cookie(&self, challenge: Challenge, token: &str, host: &str) -> String {
        // A browser would reject the cookie of an alias that is outside `cookie_domain`, so that one stays with its host.
        let (suffix, domain) = match self.domain.cookie_domain.as_ref().filter(|domain| is_within(host, domain)) {
            Some(domain) if self.domain.shares_cookie_domain => {
                (format!("_{}", self.domain.id), format!("; Domain={domain}"))
            }
            Some(domain) => (String::new(), format!("; Domain={domain}")),
            None => Default::default(),
        };
        // `None` and `Partitioned` let a frame on another site keep the cookie. Browsers allow them only with `Secure`,
        // and drop `Secure` on plain HTTP.
        let flags = if self.secure { "Partitioned; HttpOnly; SameSite=None; Secure" } else { "HttpOnly; SameSite=Lax" };
        let (name, seconds) = (cookie_name(challenge), self.settings.pass_duration.as_secs().max(1));
        format!("{name}{suffix}={token}; Path=/{domain}; Max-Age={seconds}; {flags}")
    }
}
