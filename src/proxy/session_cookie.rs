//! The signed cookie that identifies a session.

use http::HeaderMap;
use http::header::COOKIE;

use crate::facts::headers;
use crate::signing::Signer;

const NAME: &str = "celwall_session";
const PURPOSE: &[u8] = b"session-v1";
/// How many cookies of our name are tried, since each costs a signature check.
const MAX_CANDIDATES: usize = 4;

/// The id of the request's session, if it has a cookie that we signed for this domain.
pub fn read(signer: &Signer, domain: u32, request_headers: &HeaderMap) -> Option<u128> {
    let header = headers::joined(request_headers, &COOKIE);
    let mut tokens = headers::cookies(&header).filter(|(name, _)| *name == NAME).take(MAX_CANDIDATES);
    tokens.find_map(|(_, token)| {
        signer.unseal(&[PURPOSE, &domain.to_be_bytes()], token)?.try_into().ok().map(u128::from_be_bytes)
    })
}

/// Whether the request has a cookie of this name, valid or not.
pub fn is_present(request_headers: &HeaderMap) -> bool {
    headers::cookies(&headers::joined(request_headers, &COOKIE)).any(|(name, _)| name == NAME)
}

/// The `Set-Cookie` value that starts a session.
pub fn issue(signer: &Signer, domain: u32, id: u128, secure: bool) -> String {
    let token = signer.seal(&[PURPOSE, &domain.to_be_bytes()], &id.to_be_bytes());
    format!("{NAME}={token}; Path=/; HttpOnly; SameSite=Lax{}", if secure { "; Secure" } else { "" })
}
