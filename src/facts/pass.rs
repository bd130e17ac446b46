//! The facts that come from challenges: which one the client has passed, and its browser's fingerprint.

use http::header::HeaderName;

use super::Facts;
use super::predefined::{PredefinedTag, TagSource};
use crate::util::signing::stable_hash;

/// The kinds of challenge, weakest first. Passing one also passes the weaker ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum Challenge {
    Handshake,
    Captcha,
}

impl Challenge {
    pub const ALL: [Self; 2] = [Self::Handshake, Self::Captcha];

    pub fn named(name: &str) -> Result<Self, String> {
        Self::ALL.into_iter().find(|challenge| challenge.name() == name).ok_or("write `handshake` or `captcha`".into())
    }

    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// What a valid pass cookie says about its client.
#[derive(Clone, Copy, Debug)]
pub struct Pass {
    pub challenge: Challenge,
    /// The hash of the browser's fingerprint. It is `None` if the page's script could not gather one.
    pub fingerprint: Option<u128>,
    pub signals: Signals,
}

/// What the challenge page found out about a browser, as a set of tags.
#[derive(Clone, Copy, Debug, Default)]
pub struct Signals(pub u16);

impl Signals {
    /// Names that are no such tag are ignored.
    pub fn of<'a>(tags: impl Iterator<Item = &'a str>) -> Self {
        let mask = |tag: &PredefinedTag| if let TagSource::Browser(bit) = tag.source { 1 << bit } else { 0 };
        Self(tags.filter_map(PredefinedTag::named).fold(0, |bits, tag| bits | mask(tag)))
    }

    pub fn has(self, bit: u8) -> bool {
        self.0 & 1 << bit != 0
    }
}

/// The fingerprints that a rule can read: of the headers, from the challenge's script (`Js`), or of both (`Hash`).
/// `Flash` is always empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "lowercase")]
pub enum Fingerprint {
    Hash,
    Js,
    Header,
    Flash,
}

/// Headers that a browser sends with the same value for a page, an image and a script's request.
const STABLE_HEADERS: [&str; 5] =
    ["user-agent", "accept-language", "sec-ch-ua", "sec-ch-ua-mobile", "sec-ch-ua-platform"];

impl Facts<'_> {
    pub fn fingerprint(&self, part: Fingerprint) -> String {
        let of_headers = || {
            let values = STABLE_HEADERS.map(|name| self.header(&HeaderName::from_static(name)));
            stable_hash(&values.each_ref().map(|value| value.as_bytes()))
        };
        let of_script = self.request.pass.and_then(|pass| pass.fingerprint);
        let hash = match part {
            Fingerprint::Header => Some(of_headers()),
            Fingerprint::Js => of_script,
            Fingerprint::Hash => {
                Some(stable_hash(&[&of_headers().to_be_bytes(), &of_script.unwrap_or(0).to_be_bytes()]))
            }
            Fingerprint::Flash => None,
        };
        hash.map(|hash| format!("{hash:032x}")).unwrap_or_default()
    }

    pub fn profiling_status(&self) -> &'static str {
        self.request.pass.map_or("", |pass| if pass.fingerprint.is_some() { "idle" } else { "profiling error" })
    }
}
