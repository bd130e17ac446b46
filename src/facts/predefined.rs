//! The tags that celwall sets itself, under the vendor's names.

use std::net::IpAddr;

use super::detections::{Inspection, NoExemptions};
use super::geo::Network;
use super::missing::Missing;
use super::{Facts, Lookups};
use crate::inspection::Attack;
use crate::state::FloodStatus;

/// The tag on every request in flood mode.
pub const FLOOD_MODE: &str = "ddosmode";

/// What a predefined tag is computed from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TagSource {
    Content(Attack),
    /// The request has fields that the content tags could not look at.
    Uninspected,
    Network(Network),
    /// A list of addresses with the tag's name.
    BlockList,
    Agent(Claim),
    KnownBot,
    InvalidCookie,
    /// What the challenge page found out about the browser, which the pass carries in this bit. Passes that
    /// have been issued depend on the numbers, so those must never change.
    Browser(u8),
    FloodMode,
    OverFairShare,
}

/// What the `User-Agent` header says that the client is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    Headless,
    Scanner,
    Invalid,
    AiCrawler,
}

/// A tag that celwall sets before any rule runs. It is computed only if some rule reads it.
#[derive(Debug, PartialEq, Eq)]
pub struct PredefinedTag {
    pub name: &'static str,
    pub source: TagSource,
}

const fn tag(name: &'static str, source: TagSource) -> PredefinedTag {
    PredefinedTag { name, source }
}

const fn content(attack: Attack) -> PredefinedTag {
    tag(attack.tag(), TagSource::Content(attack))
}

/// `tag_catalogue.tsv` describes each of these.
pub static PREDEFINED_TAGS: [PredefinedTag; 39] = [
    content(Attack::Sql),
    content(Attack::Xss),
    content(Attack::LocalFile),
    content(Attack::RemoteFile),
    content(Attack::Shell),
    content(Attack::Template),
    content(Attack::XmlEntity),
    content(Attack::Shellshock),
    content(Attack::Code),
    content(Attack::Struts),
    content(Attack::HeaderInjection),
    content(Attack::WebShell),
    tag("uninspected", TagSource::Uninspected),
    tag("knownbot", TagSource::KnownBot),
    tag("headlessbrowser", TagSource::Agent(Claim::Headless)),
    tag("vulnerabilityscanner", TagSource::Agent(Claim::Scanner)),
    tag("uag", TagSource::Agent(Claim::Invalid)),
    tag("aicrawler", TagSource::Agent(Claim::AiCrawler)),
    tag("hostingservices", TagSource::Network(Network::Hosting)),
    tag("proxynetwork", TagSource::Network(Network::Proxy)),
    tag("vpnnetwork", TagSource::Network(Network::Vpn)),
    tag("tor", TagSource::Network(Network::Tor)),
    tag("cdn", TagSource::Network(Network::Cdn)),
    tag("spamhaus", TagSource::BlockList),
    tag("blocklistde", TagSource::BlockList),
    tag("stopforumspam", TagSource::BlockList),
    tag("invalidcookie", TagSource::InvalidCookie),
    tag("webdriver", TagSource::Browser(0)),
    tag("selenium", TagSource::Browser(1)),
    tag("domautomation", TagSource::Browser(2)),
    tag("automationdriver", TagSource::Browser(3)),
    tag("headlessbrowserfp", TagSource::Browser(4)),
    tag("nopluginsfp", TagSource::Browser(5)),
    tag("touchdevice", TagSource::Browser(6)),
    tag("mousedevice", TagSource::Browser(7)),
    tag("fakeuseragent", TagSource::Browser(8)),
    tag("invalidfp", TagSource::Browser(9)),
    tag(FLOOD_MODE, TagSource::FloodMode),
    tag("overfairshare", TagSource::OverFairShare),
];

/// The tags whose addresses somebody publishes: the tag, the list's URL, and the hours between downloads. Stop Forum
/// Spam allows an address only two downloads a day.
pub const PUBLISHED_LISTS: [(&str, &str, u64); 4] = [
    ("tor", "https://check.torproject.org/torbulkexitlist", 1),
    ("spamhaus", "https://www.spamhaus.org/drop/drop_v4.json", 12),
    ("blocklistde", "https://lists.blocklist.de/lists/all.txt", 1),
    ("stopforumspam", "https://www.stopforumspam.com/downloads/listed_ip_7.zip", 24),
];

pub fn has_published_list(tag: &str) -> bool {
    PUBLISHED_LISTS.iter().any(|(name, ..)| *name == tag)
}

impl PredefinedTag {
    pub fn named(name: &str) -> Option<&'static Self> {
        PREDEFINED_TAGS.iter().find(|tag| tag.name == name)
    }

    /// For a request from a log: something that the log lacks and that could have given it this tag.
    pub fn missing_input(&self, facts: &Facts<'_>) -> Option<Missing> {
        facts.request.missing.first(|| match self.source {
            TagSource::Content(_) => &[Missing::Body, Missing::Credentials, Missing::OtherHeaders],
            TagSource::Uninspected => &[Missing::Body],
            TagSource::Network(_) | TagSource::BlockList | TagSource::FloodMode | TagSource::OverFairShare => &[],
            TagSource::InvalidCookie | TagSource::Browser(_) => &[Missing::Credentials],
            TagSource::Agent(_) => &[Missing::Agent],
            TagSource::KnownBot => facts.known_bot_needs(),
        })
    }

    /// Whether it comes from inspecting the request's fields.
    pub fn is_about_content(&self) -> bool {
        matches!(self.source, TagSource::Content(_) | TagSource::Uninspected)
    }

    /// Whether a list of the same name supplies it.
    pub fn reads_list(&self) -> bool {
        matches!(self.source, TagSource::Network(_) | TagSource::BlockList)
    }

    pub fn attack(&self) -> Option<Attack> {
        if let TagSource::Content(attack) = self.source { Some(attack) } else { None }
    }
}

impl Lookups {
    /// The tags that an address has whatever it asks for.
    pub fn address_tags(&self, ip: IpAddr) -> impl Iterator<Item = &'static PredefinedTag> {
        PREDEFINED_TAGS.iter().filter(move |tag| self.has_address_tag(tag, ip))
    }

    fn has_address_tag(&self, tag: &PredefinedTag, ip: IpAddr) -> bool {
        match tag.source {
            TagSource::Network(network) => self.is_listed(tag.name, ip) || self.geo.is_in(network, ip),
            TagSource::BlockList => self.is_listed(tag.name, ip),
            _ => false,
        }
    }
}

impl Facts<'_> {
    /// Whether the request has a tag, with no exemptions. The engine finds the content tags itself, all in one scan.
    pub fn has_tag(&self, tag: &PredefinedTag) -> bool {
        match tag.source {
            TagSource::Content(attack) => {
                let mut inspection = Inspection::new([attack].into_iter().collect());
                inspection.scan(self, &NoExemptions);
                inspection.has_found(attack)
            }
            TagSource::Uninspected => self.request.fields.uninspected().is_some(),
            TagSource::Network(_) | TagSource::BlockList => self.lookups.has_address_tag(tag, self.request.client),
            TagSource::InvalidCookie => self.request.has_invalid_cookie,
            TagSource::Browser(bit) => self.request.pass.is_some_and(|pass| pass.signals.has(bit)),
            TagSource::FloodMode => self.request.flood != FloodStatus::Off,
            TagSource::OverFairShare => self.request.flood == FloodStatus::OverShare && self.request.passed().is_none(),
            TagSource::Agent(_) if tag.missing_input(self).is_some() => false,
            TagSource::Agent(Claim::Headless) => self.user_agent().client_type == "headless browser",
            TagSource::Agent(Claim::Scanner) => self.user_agent().is_scanner,
            TagSource::Agent(Claim::AiCrawler) => self.user_agent().is_ai_crawler,
            TagSource::Agent(Claim::Invalid) => !self.user_agent().is_well_formed,
            TagSource::KnownBot => self.is_known_bot(),
        }
    }

    /// What a log must have recorded for `is_known_bot` to be right.
    pub fn known_bot_needs(&self) -> &'static [Missing] {
        if self.user_agent().crawler.is_some() && !self.is_known_bot() {
            &[Missing::Crawler]
        } else {
            &[Missing::Agent]
        }
    }

    /// A crawler's claim counts if its address is in the published ranges, or DNS has confirmed it.
    pub fn is_known_bot(&self) -> bool {
        let crawler = self.user_agent().crawler;
        crawler.is_some_and(|crawler| {
            let mut lists = [crawler.name].into_iter().chain(crawler.shares_list);
            self.request.is_confirmed_by_dns || lists.any(|list| self.lookups.is_listed(list, self.request.client))
        })
    }
}
