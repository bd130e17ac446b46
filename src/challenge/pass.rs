//! The cookie that a solved challenge earns.
//!
//! Each kind has its own, so a tab that finishes a handshake cannot overwrite
//! the captcha pass that another tab has just earned.

use http::HeaderMap;
use http::header::COOKIE;

use super::ticket::Ticket;
use super::{Challenge, Challenger, take};
use crate::facts::headers;
use crate::facts::pass::Pass;
use crate::time::Timestamp;

/// Enough for both stacks of a device that moves between two networks.
const MAX_NETWORKS: usize = 4;
/// Each cookie of the right name costs a signature check.
const MAX_CANDIDATES: usize = 4;

fn cookie_name(challenge: Challenge) -> &'static str {
    ["celwall_handshake", "celwall_captcha"][challenge as usize]
}

fn purpose(challenge: Challenge) -> &'static str {
    ["handshake-pass-v1", "captcha-pass-v1"][challenge as usize]
}

struct Content {
    /// Zero stands for none.
    fingerprint: u128,
    /// Each network in which it was earned, and when that ends. Newest first.
    networks: Vec<([u8; 8], Timestamp)>,
}

impl Challenger<'_> {
    /// The passes of one kind that are genuine and unexpired, wherever they were earned.
    fn contents(&self, challenge: Challenge, request_headers: &HeaderMap) -> Vec<Content> {
        let read = |token: &str| {
            let payload = &mut &self.unseal(purpose(challenge), token)?[..];
            let fingerprint = u128::from_be_bytes(take(payload)?);
            let networks = std::iter::from_fn(|| Some((take(payload)?, Timestamp(u64::from_be_bytes(take(payload)?)))));
            let networks: Vec<_> = networks.filter(|(_, end)| self.now < *end).collect();
            (!networks.is_empty()).then_some(Content { fingerprint, networks })
        };
        let header = headers::joined(request_headers, &COOKIE);
        let tokens = headers::cookies(&header).filter(|(name, _)| *name == cookie_name(challenge));
        tokens.take(MAX_CANDIDATES).filter_map(|(_, token)| read(token)).collect()
    }

    /// The strongest pass that is good for this request.
    pub fn pass(&self, request_headers: &HeaderMap) -> Option<Pass> {
        let is_here = |content: &Content| {
            !self.settings.bind_network || content.networks.iter().any(|(network, _)| *network == self.network())
        };
        Challenge::ALL.into_iter().rev().find_map(|challenge| {
            let content = self.contents(challenge, request_headers).into_iter().find(is_here)?;
            Some(Pass { challenge, fingerprint: Some(content.fingerprint).filter(|hash| *hash != 0) })
        })
    }

    pub(super) fn has_cookie(&self, challenge: Challenge, request_headers: &HeaderMap) -> bool {
        !self.contents(challenge, request_headers).is_empty()
    }

    /// The `Set-Cookie` value for a solved ticket. A dual-stack client may come back from
    /// where it was challenged, where it answered, or where it passed before, so all count.
    pub(super) fn grant(&self, ticket: &Ticket, fingerprint: Option<u128>, request_headers: &HeaderMap) -> String {
        let end = self.now + self.settings.pass_duration;
        let earlier = self.contents(ticket.challenge, request_headers).into_iter().flat_map(|content| content.networks);
        let (mut payload, mut listed) = (fingerprint.unwrap_or(0).to_be_bytes().to_vec(), Vec::new());
        for (network, end) in [(self.network(), end), (ticket.network, end)].into_iter().chain(earlier) {
            if listed.len() < MAX_NETWORKS && !listed.contains(&network) {
                listed.push(network);
                payload.extend([network, end.0.to_be_bytes()].concat());
            }
        }
        let (name, token) = (cookie_name(ticket.challenge), self.seal(purpose(ticket.challenge), &payload));
        // With `None`, a visitor who has passed is not stopped on the way back from a payment
        // page. Browsers allow it only with `Secure`, and drop `Secure` on plain HTTP.
        let scope = if self.secure { "SameSite=None; Secure" } else { "SameSite=Lax" };
        format!("{name}={token}; Path=/; Max-Age={}; HttpOnly; {scope}", self.settings.pass_duration.as_secs().max(1))
    }
}
