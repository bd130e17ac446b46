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

/// The keys under which one browser at one address is remembered.
struct Keys([u8; 16]);

impl Keys {
    fn of(&self, challenge: Challenge, scope: Scope) -> [u8; 16] {
        let mut key = self.0;
        key[0] = 2 * challenge as u8 + scope as u8;
        key
    }
}

impl Challenger<'_> {
    /// The keys are derived from the signing key, so replacing that key ends the records along with the passes.
    fn keys(&self) -> Keys {
        let network = address::bits(address::network(self.client, self.ipv6_prefix)).to_be_bytes();
        let hash = self.signer.derive(&[PURPOSE, &self.domain.id.to_be_bytes(), self.user_agent.as_bytes()], &network);
        Keys(std::array::from_fn(|index| hash[index]))
    }

    /// Records that this browser holds a pass. Tells whether this node did not know that before.
    pub fn remember(&self, challenge: Challenge, until: Timestamp, scope: Scope, state: &State) -> bool {
        let keys = self.keys();
        let is_new_frame =
            scope == Scope::Frame && state.remember_visitor((keys.of(challenge, scope), until), self.now);
        state.remember_visitor((keys.of(challenge, Scope::Subresources), until), self.now) || is_new_frame
    }

    /// The strongest challenge that this browser is known to have passed, if the request may honestly lack the cookie.
    pub fn recall(&self, facts: &Facts<'_>, state: &State) -> Option<Challenge> {
        let reason = reason(facts);
        let scope = match reason {
            Reason::None => return None,
            Reason::Subresource | Reason::MayStartFrame => Scope::Subresources,
            Reason::MayBeInFrame => Scope::Frame,
        };
        let keys = self.keys();
        let (challenge, until) = (Challenge::ALL.into_iter().rev())
            .find_map(|challenge| Some((challenge, state.visitor_expiry(&keys.of(challenge, scope), self.now)?)))?;
        if matches!(reason, Reason::MayStartFrame) {
            self.remember(challenge, until, Scope::Frame, state);
        }
        Some(challenge)
    }
}
