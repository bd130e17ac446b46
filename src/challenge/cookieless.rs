//! Admits a browser that has passed on the requests that it sends without its cookie: those to another host, preflights,
//! fetches without credentials, and those in a frame on another site.
//!
//! Any client can imitate such a request, so its headers earn nothing by themselves. They only decide whether we look
//! for a record that the same user agent, at the same address, has shown a pass.

use http::HeaderName;
use http::header::{ACCEPT, ACCEPT_LANGUAGE, HOST, ORIGIN, REFERER};

use super::{Challenge, Challenger};
use crate::facts::{Facts, target};
use crate::state::State;
use crate::util::address;
use crate::util::time::Timestamp;

const PURPOSE: &[u8] = b"visitor-v1";

/// Which requests without a cookie a record admits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Those that a page makes. A browser that opens a page of its own accord is expected to send the cookie.
    Subresources,
    /// Also navigations within the site over plain HTTP. A frame on another site can keep no cookie there, and nothing
    /// in its requests shows that they come from a frame.
    Frame,
}

/// What a request's headers say about why it might have no cookie.
enum Reason {
    /// A browser would have sent the cookie, or can be shown the challenge at no loss.
    None,
    Subresource,
    /// Over plain HTTP, a navigation from another origin. It may be the first one in a frame.
    MayStartFrame,
    /// Over plain HTTP, any other navigation.
    MayBeInFrame,
}

fn reason(facts: &Facts<'_>) -> Reason {
    match &*facts.header(&HeaderName::from_static("sec-fetch-dest")) {
        // Browsers send these headers only over HTTPS, and some send none with a WebSocket's handshake.
        "" => reason_without_fetch_metadata(facts),
        "document" if facts.head.method.is_safe() => Reason::None,
        // This includes a form that is posted, which could be lost to a challenge.
        _ => Reason::Subresource,
    }
}

fn reason_without_fetch_metadata(facts: &Facts<'_>) -> Reason {
    let (accept, has) = (facts.header(&ACCEPT), |name| facts.head.headers.contains_key(name));
    let source = facts.header(if has(ORIGIN) { &ORIGIN } else { &REFERER });
    let source_host = target::split_absolute(source.as_bytes()).map(|(authority, _)| authority);
    let is_from_elsewhere = !source.is_empty() && source_host != Some(facts.header(&HOST).as_bytes());
    match accept.starts_with("text/html") {
        true if is_from_elsewhere => Reason::MayStartFrame,
        true => Reason::MayBeInFrame,
        // Under `Referrer-Policy: no-referrer`, only the language tells a page's script from a command-line tool.
        false if !source.is_empty() || has(ACCEPT_LANGUAGE) || !matches!(&*accept, "" | "*/*") => Reason::Subresource,
        false => Reason::None,
    }
}

/// The key of one record, made from the hash of a browser and its address.
fn record_key(mut visitor: [u8; 16], challenge: Challenge, scope: Scope) -> [u8; 16] {
    visitor[0] = 2 * challenge as u8 + scope as u8;
    visitor
}

impl Challenger<'_> {
    /// This is derived from the signing key, so replacing that key ends the records along with the passes.
    fn visitor_hash(&self) -> [u8; 16] {
        let network = address::bits(address::network(self.client, self.ipv6_prefix)).to_be_bytes();
        let hash = self.signer.derive(&[PURPOSE, &self.domain.id.to_be_bytes(), self.user_agent.as_bytes()], &network);
        std::array::from_fn(|index| hash[index])
    }

    /// Records that this browser holds a pass. Tells whether this node did not know that before.
    pub fn remember(&self, challenge: Challenge, until: Timestamp, scope: Scope, state: &State) -> bool {
        let visitor = self.visitor_hash();
        let remember = |scope| state.remember_visitor((record_key(visitor, challenge, scope), until), self.now);
        let is_new_frame = scope == Scope::Frame && remember(scope);
        remember(Scope::Subresources) || is_new_frame
    }

    /// The strongest challenge that this browser is known to have passed, if the request may honestly lack the cookie.
    pub fn recall(&self, facts: &Facts<'_>, state: &State) -> Option<Challenge> {
        let reason = reason(facts);
        let scope = match reason {
            Reason::None => return None,
            Reason::Subresource | Reason::MayStartFrame => Scope::Subresources,
            Reason::MayBeInFrame => Scope::Frame,
        };
        let visitor = self.visitor_hash();
        let expiry = |challenge| state.visitor_expiry(&record_key(visitor, challenge, scope), self.now);
        let (challenge, until) =
            Challenge::ALL.into_iter().rev().find_map(|challenge| Some((challenge, expiry(challenge)?)))?;
        if matches!(reason, Reason::MayStartFrame) {
            self.remember(challenge, until, Scope::Frame, state);
        }
        Some(challenge)
    }
}
