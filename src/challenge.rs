//! The handshake (a proof of work) and the captcha: showing one to a visitor, checking the solution, and issuing the
//! pass cookie that it earns.
//!
//! A challenge is a signed ticket, so issuing one stores nothing.

mod captcha;
mod cookieless;
mod endpoints;
mod page;
mod pass;
mod provider;
mod settings;
mod ticket;

use std::net::IpAddr;

use http::header::USER_AGENT;

use crate::facts::Facts;
pub use crate::facts::pass::Challenge;
use crate::util::address;
use crate::util::signing::{Signer, stable_hash};
pub use cookieless::Scope;
pub use endpoints::{Call, MAX_BODY_SIZE, Outcome};
pub use page::{MAX_FORM_SIZE, Resume, is_same_origin_form};
pub use settings::Settings;

/// What challenges need to know of one domain.
#[derive(Clone, Debug, Default)]
pub struct DomainSettings {
    pub id: u32,
    /// The `Domain` attribute of the pass cookie.
    pub cookie_domain: Option<String>,
    /// Whether another domain has the same `cookie_domain`. Their cookies then need different names.
    pub shares_cookie_domain: bool,
}

/// Whether a cookie for `cookie_domain` can be set by `host`, and is sent to it.
pub fn is_within(host: &str, cookie_domain: &str) -> bool {
    host.strip_suffix(cookie_domain).is_some_and(|labels| labels.is_empty() || labels.ends_with('.'))
}

/// Issues and checks tickets and passes for the client of one request.
pub struct Challenger<'a> {
    settings: &'a Settings,
    signer: &'a Signer,
    domain: &'a DomainSettings,
    user_agent: String,
    client: IpAddr,
    ipv6_prefix: u8,
    secure: bool,
    now: crate::util::time::Timestamp,
}

impl<'a> Challenger<'a> {
    pub fn new(
        settings: &'a Settings,
        signer: &'a Signer,
        domain: &'a DomainSettings,
        ipv6_prefix: u8,
        facts: &Facts<'_>,
    ) -> Self {
        let request = facts.request;
        let user_agent = facts.header(&USER_AGENT).into_owned();
        Self {
            settings,
            signer,
            domain,
            user_agent,
            client: request.client,
            ipv6_prefix,
            secure: request.secure,
            now: request.time,
        }
    }

    /// Signs a payload. The token is valid only for this purpose, this domain and this user agent.
    fn seal(&self, purpose: &str, payload: &[u8]) -> String {
        self.signer.seal(&[purpose.as_bytes(), &self.domain.id.to_be_bytes(), self.user_agent.as_bytes()], payload)
    }

    fn unseal(&self, purpose: &str, token: &str) -> Option<Vec<u8>> {
        self.signer.unseal(&[purpose.as_bytes(), &self.domain.id.to_be_bytes(), self.user_agent.as_bytes()], token)
    }

    /// A hash of the client's /24 or /56. Carriers move a client within such a block from one request to the next.
    fn network(&self) -> [u8; 8] {
        let block = match self.client {
            IpAddr::V4(_) => address::bits(self.client) >> 8 << 8,
            IpAddr::V6(_) => address::bits(address::network(self.client, 56)),
        };
        (stable_hash(&[&block.to_be_bytes()]) as u64).to_be_bytes()
    }
}

/// Takes the next `N` bytes of a payload.
fn take<const N: usize>(payload: &mut &[u8]) -> Option<[u8; N]> {
    payload.split_off(..N)?.try_into().ok()
}
