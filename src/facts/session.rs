//! The id in a request's session cookie.

use super::Request;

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
