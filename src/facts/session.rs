//! The id in a request's session cookie.

use http::HeaderName;
use http::header::{ORIGIN, REFERER};

use super::{Facts, Request, headers, target};
use crate::util::text::lossy;

/// The half of an id that stays when the id is renewed, so that the session's counters go on.
const STABLE_BITS: u128 = u128::MAX << 64;

impl Request {
    /// Notes the id in the client's cookie, and makes the id of its next cookie from `random`.
    pub fn set_session(&mut self, id: Option<u128>, random: u128) {
        self.session = id;
        self.new_session = Some(id.unwrap_or(random) & STABLE_BITS | random & !STABLE_BITS);
    }

    /// Identifies the session for counting. Tags belong to the whole id.
    pub fn stable_session_id(&self) -> Option<u128> {
        self.session.map(|id| id & STABLE_BITS)
    }
}

impl Facts<'_> {
    /// Whether the browser may have a session that it has not sent. It withholds a `SameSite=Lax` cookie from a request
    /// that another site has caused, unless that is a safe navigation of the whole window.
    pub fn may_hide_session(&self) -> bool {
        if self.request.session.is_some() {
            return false;
        }
        let is_safe = self.head.method.is_safe();
        match &*self.header(&HeaderName::from_static("sec-fetch-site")) {
            "cross-site" => {
                !is_safe || !matches!(&*self.header(&HeaderName::from_static("sec-fetch-dest")), "" | "document")
            }
            // Browsers send that header only over HTTPS.
            "" if !is_safe => {
                [ORIGIN, REFERER].iter().find_map(|name| self.head.headers.get(name)).is_some_and(|url| {
                    let authority = target::split_absolute(url.as_bytes()).map(|(authority, _)| lossy(authority));
                    authority.and_then(|authority| headers::host_name(&authority)).as_ref() != Some(&self.request.host)
                })
            }
            _ => false,
        }
    }
}
