//! The tags that celwall sets itself, under the vendor's names.

use super::Facts;
use super::attack::{self, Attack, Exemption};
use super::geo::Network;
use super::missing::Missing;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TagSource {
    Content(Attack),
    Network(Network),
    Agent(Claim),
    KnownBot,
}

/// What the User-Agent header says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    Headless,
    Scanner,
    Invalid,
    AiCrawler,
}

#[derive(Debug, PartialEq, Eq)]
pub struct PredefinedTag {
    pub name: &'static str,
    pub source: TagSource,
    pub readable_name: &'static str,
    pub description: &'static str,
}

const fn tag(
    name: &'static str,
    source: TagSource,
    readable_name: &'static str,
    description: &'static str,
) -> PredefinedTag {
    PredefinedTag { name, source, readable_name, description }
}

#[rustfmt::skip]
pub static PREDEFINED_TAGS: [PredefinedTag; 18] = [
    tag("sql", TagSource::Content(Attack::Sql), "SQL injection", "A value reads as a fragment of SQL."),
    tag("xss", TagSource::Content(Attack::Xss), "Cross-site scripting", "A value would run script in a page."),
    tag("lfi", TagSource::Content(Attack::LocalFile), "Local file inclusion", "A value climbs out of a folder, or names a system file."),
    tag("rfi", TagSource::Content(Attack::RemoteFile), "Remote file inclusion", "A value names a script on another server."),
    tag("shi", TagSource::Content(Attack::Shell), "Shell injection", "A value appends a shell command."),
    tag("ssti", TagSource::Content(Attack::Template), "Template injection", "A value holds a template expression that runs code."),
    tag("xxe", TagSource::Content(Attack::XmlEntity), "XML external entity", "XML declares an entity, or loads another document."),
    tag("shs", TagSource::Content(Attack::Shellshock), "Shellshock", "A value starts as a Bash function does."),
    tag("knownbot", TagSource::KnownBot, "Known bot", "A major crawler, whose address is verified."),
    tag("headlessbrowser", TagSource::Agent(Claim::Headless), "Headless browser", "The user agent names a browser that a program drives."),
    tag("vulnerabilityscanner", TagSource::Agent(Claim::Scanner), "Vulnerability scanner", "The user agent names a security scanner."),
    tag("uag", TagSource::Agent(Claim::Invalid), "Invalid user agent", "The user agent is missing or malformed."),
    tag("aicrawler", TagSource::Agent(Claim::AiCrawler), "AI crawler", "The user agent names a crawler or a fetcher of an AI service."),
    tag("hostingservices", TagSource::Network(Network::Hosting), "Hosting services", "The client is in a data centre."),
    tag("proxynetwork", TagSource::Network(Network::Proxy), "Proxy network", "The client is a public or residential proxy."),
    tag("vpnnetwork", TagSource::Network(Network::Vpn), "VPN network", "The client is a VPN's exit."),
    tag("tor", TagSource::Network(Network::Tor), "Tor", "The client is a Tor exit node."),
    tag("cdn", TagSource::Network(Network::Cdn), "CDN", "The client is in a content delivery network."),
];

impl PredefinedTag {
    pub fn named(name: &str) -> Option<&'static Self> {
        PREDEFINED_TAGS.iter().find(|tag| tag.name == name)
    }

    /// What keeps a log's request, which was not found to have this tag, from being cleared of it.
    pub fn missing_input(&self, facts: &Facts<'_>) -> Option<Missing> {
        facts.request.missing.first(|| match self.source {
            TagSource::Content(_) => &[Missing::Body, Missing::Credentials, Missing::OtherHeaders],
            TagSource::Network(_) => &[],
            TagSource::Agent(_) => &[Missing::Agent],
            TagSource::KnownBot => facts.known_bot_needs(),
        })
    }

    pub fn attack(&self) -> Option<Attack> {
        if let TagSource::Content(attack) = self.source { Some(attack) } else { None }
    }
}

impl Facts<'_> {
    /// Those of the `wanted` tags that the request has. One about content comes with the field that tripped it.
    pub fn predefined_tags(
        &self,
        wanted: &[&'static PredefinedTag],
        exemptions: &[Exemption],
    ) -> Vec<(&'static PredefinedTag, Option<String>)> {
        let mut attacks = attack::find(self, wanted.iter().filter_map(|tag| tag.attack()).collect(), exemptions);
        let client = self.request.client;
        let held = wanted.iter().filter_map(|&tag| {
            let holds = match tag.source {
                TagSource::Content(attack) => {
                    let at = attacks.iter().position(|(found, _)| *found == attack)?;
                    return Some((tag, Some(attacks.swap_remove(at).1)));
                }
                TagSource::Network(network) => {
                    self.lookups.is_listed(tag.name, client) || self.lookups.geo.is_in(network, client)
                }
                TagSource::Agent(_) if tag.missing_input(self).is_some() => false,
                TagSource::Agent(Claim::Headless) => self.user_agent().client_type == "headless browser",
                TagSource::Agent(Claim::Scanner) => self.user_agent().is_scanner,
                TagSource::Agent(Claim::AiCrawler) => self.user_agent().is_ai_crawler,
                TagSource::Agent(Claim::Invalid) => !self.user_agent().is_well_formed,
                TagSource::KnownBot => self.is_known_bot(),
            };
            holds.then_some((tag, None))
        });
        held.collect()
    }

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
            self.request.is_confirmed_by_dns || self.lookups.is_listed(crawler.name, self.request.client)
        })
    }
}
