//! Tracks what an access log does not record about a request. In a replay, a rule that reads such a fact is undecided,
//! rather than given a guess.

/// A fact, or a group of facts, that a log line may lack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
pub enum Missing {
    #[strum(to_string = "the request's body")]
    Body,
    #[strum(to_string = "cookies and credentials")]
    Credentials,
    #[strum(to_string = "the request's other headers")]
    OtherHeaders,
    /// The user agent. A log that lacks it is taken to lack the referer too.
    #[strum(to_string = "User-Agent and Referer")]
    Agent,
    #[strum(to_string = "Referer")]
    Referer,
    #[strum(to_string = "the HTTP version")]
    Version,
    #[strum(to_string = "the host")]
    Host,
    #[strum(to_string = "the scheme")]
    Scheme,
    #[strum(to_string = "the TLS handshake")]
    Handshake,
    #[strum(to_string = "whether a crawler was verified")]
    Crawler,
    #[strum(to_string = "the session")]
    Session,
    #[strum(to_string = "the origin's address")]
    Origin,
    #[strum(to_string = "the response's headers")]
    ResponseHeaders,
    #[strum(to_string = "the response's body")]
    ResponseBody,
    #[strum(to_string = "whether an undecided rule set a penalty")]
    Penalty,
}

impl Missing {
    pub const ALL_HEADERS: &[Self] = &[Self::OtherHeaders, Self::Credentials, Self::Agent, Self::Referer];

    pub fn name(self) -> &'static str {
        self.into()
    }

    /// What must have been logged for a rule to read this header. `name` is in lower case.
    pub fn of_header(name: &str) -> &'static [Self] {
        match name {
            "user-agent" => &[Self::Agent],
            "referer" => &[Self::Agent, Self::Referer],
            "cookie" | "authorization" => &[Self::Credentials],
            "host" => &[Self::Host],
            _ => &[Self::OtherHeaders],
        }
    }
}

/// The facts that are unknown for one request. It is empty for live traffic.
#[derive(Clone, Copy, Debug, Default)]
pub struct MissingSet(u16);

impl MissingSet {
    pub fn add(&mut self, missing: &[Missing]) {
        missing.iter().for_each(|fact| self.0 |= 1 << *fact as u16);
    }

    /// Adds each fact that is paired with `true`.
    pub fn add_where(&mut self, facts: impl IntoIterator<Item = (Missing, bool)>) {
        facts.into_iter().filter(|(_, is_missing)| *is_missing).for_each(|(fact, _)| self.add(&[fact]));
    }

    /// The first of the `needed` facts that is missing. `needed` is not called if the set is empty.
    pub fn first<'a>(self, needed: impl FnOnce() -> &'a [Missing]) -> Option<Missing> {
        if self.0 == 0 { None } else { needed().iter().copied().find(|fact| self.0 & 1 << *fact as u16 != 0) }
    }
}
