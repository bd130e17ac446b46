//! The signed cookie that identifies a session.
//!
//! A browser withholds it from a cross-site POST, and yet stores a new one from the response. So the tags that such a
//! request earns, as at a single sign-on, go under a handover cookie. The next request brings both, and they are
//! joined.

use http::HeaderMap;
use http::header::{COOKIE, SET_COOKIE};
use pingora::Result;
use pingora::http::ResponseHeader;

use super::cache_control;
use crate::facts::{Facts, headers};
use crate::util::signing::Signer;

/// How many cookies of one name are tried, since each costs a signature check.
const MAX_CANDIDATES: usize = 4;

pub const SESSION: SignedCookie = SignedCookie { name: "celwall_session", purpose: b"session-v1" };
pub const HANDOVER: SignedCookie = SignedCookie { name: "celwall_handover", purpose: b"handover-v1" };

/// A cookie that holds a session's id.
pub struct SignedCookie {
    name: &'static str,
    purpose: &'static [u8],
}

impl SignedCookie {
    /// The id, if the request has a cookie that we signed for this domain.
    pub fn read(&self, signer: &Signer, domain: u32, request_headers: &HeaderMap) -> Option<u128> {
        let header = headers::joined(request_headers, &COOKIE);
        let mut tokens = headers::cookies(&header).filter(|(name, _)| *name == self.name).take(MAX_CANDIDATES);
        tokens.find_map(|(_, token)| {
            signer.unseal(&[self.purpose, &domain.to_be_bytes()], token)?.try_into().ok().map(u128::from_be_bytes)
        })
    }

    fn is_set_by(&self, head: &ResponseHeader) -> bool {
        let cookies = head.headers.get_all(SET_COOKIE);
        let mut names = cookies.iter().flat_map(|cookie| cookie.as_bytes().split(|byte| *byte == b'=').next());
        names.any(|name| name.trim_ascii() == self.name.as_bytes())
    }

    /// Whether the request has a cookie of this name, valid or not.
    pub fn is_present(&self, request_headers: &HeaderMap) -> bool {
        headers::cookies(&headers::joined(request_headers, &COOKIE)).any(|(name, _)| name == self.name)
    }
}

/// Makes the response start the session `id`, unless it signs the visitor out by deleting the cookie.
pub fn issue(head: &mut ResponseHeader, signer: &Signer, domain: u32, id: u128, facts: &Facts<'_>) -> Result<()> {
    // A request that has the handover cookie was not denied the other one.
    let has_handover = facts.request.handover.is_some();
    let cookie = if !has_handover && facts.may_hide_session() { HANDOVER } else { SESSION };
    let token = signer.seal(&[cookie.purpose, &domain.to_be_bytes()], &id.to_be_bytes());
    let secure = if facts.request.secure { "; Secure" } else { "" };
    if !SESSION.is_set_by(head) {
        head.append_header(SET_COOKIE, format!("{}={token}; Path=/; HttpOnly; SameSite=Lax{secure}", cookie.name))?;
    }
    if has_handover {
        head.append_header(SET_COOKIE, format!("{}=; Path=/; Max-Age=0{secure}", HANDOVER.name))?;
    }
    // A shared cache would give everybody this session, and with it the session's tags.
    cache_control::make_private(head)
}
