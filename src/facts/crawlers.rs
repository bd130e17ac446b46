//! The crawlers that can be verified, by reverse DNS or by the address ranges that their owners publish.

use crate::util::wildcard;

/// A well-known crawler: how to recognise its user agent, and how to verify its address. Either way is enough.
#[derive(Debug)]
pub struct Crawler {
    /// The crawler's name, which is also the name of the list that holds its addresses.
    pub name: &'static str,
    /// Another crawler's list that counts for this one too. An operator's `amazonbot` list covers all of Amazon's.
    pub shares_list: Option<&'static str>,
    /// A user agent that contains one of these claims to be this crawler.
    words: &'static [&'static str],
    /// The reverse DNS names of its addresses, in which `*` stands for anything.
    pub hosts: &'static [&'static str],
    /// The URL at which its owner publishes its addresses.
    pub published_ranges: Option<&'static str>,
}

const fn by_dns(name: &'static str, words: &'static [&'static str], hosts: &'static [&'static str]) -> Crawler {
    Crawler { name, shares_list: None, words, hosts, published_ranges: None }
}

const fn by_ranges(name: &'static str, words: &'static [&'static str], url: &'static str) -> Crawler {
    by_dns(name, words, &[]).or_ranges(url)
}

const fn amazon(name: &'static str, words: &'static [&'static str], url: &'static str) -> Crawler {
    Crawler { shares_list: Some("amazonbot"), ..by_dns(name, words, &["*.crawl.amazonbot.amazon"]).or_ranges(url) }
}

/// Google's other names are left out. Any customer of its cloud has one under `googleusercontent.com`, and anyone can
/// fetch through `google-proxy-*.google.com`, so Feedfetcher, which uses those, cannot be verified.
///
/// Amazon and Meta no longer document their DNS names, but still use some. CCBot's IPv6 addresses have none.
/// Telegram and Apple borrow other crawlers' words, so they come first.
#[rustfmt::skip]
pub static CRAWLERS: [Crawler; 27] = [
    by_ranges("telegrambot", &["telegrambot"], "https://core.telegram.org/resources/cidr.txt"),
    by_dns("applebot", &["applebot"], &["*.applebot.apple.com"]),
    by_dns("googlebot", &["googlebot", "adsbot-google", "mediapartners-google", "google-inspectiontool", "googleother", "storebot-google", "apis-google", "google-cloudvertexbot"], &["*.googlebot.com", "rate-limited-proxy-*.google.com"]),
    by_dns("bingbot", &["bingbot", "bingpreview", "adidxbot", "microsoftpreview"], &["*.search.msn.com"]),
    by_dns("yandexbot", &["yandex.com/bots"], &["*.yandex.ru", "*.yandex.net", "*.yandex.com"]),
    by_dns("baiduspider", &["baiduspider"], &["*.crawl.baidu.com", "*.crawl.baidu.jp"]),
    by_dns("slurp", &["yahoo! slurp"], &["*.crawl.yahoo.net"]),
    by_dns("seznambot", &["seznambot"], &["fulltextrobot-*.seznam.cz"]).or_ranges("https://search.seznam.cz/ipranges/seznambot.json"),
    by_dns("yeti", &["yeti/"], &["*.web.naver.com"]),
    by_dns("petalbot", &["petalbot"], &["*.petalsearch.com"]),
    amazon("amzn_searchbot", &["amzn-searchbot"], "https://developer.amazon.com/amazonbot/searchbot-ip-addresses/"),
    amazon("amzn_user", &["amzn-user"], "https://developer.amazon.com/amazonbot/live-ip-addresses/"),
    amazon("amazonbot", &["amazonbot"], "https://developer.amazon.com/amazonbot/ip-addresses/"),
    by_dns("ccbot", &["ccbot"], &["*.crawl.commoncrawl.org"]).or_ranges("https://index.commoncrawl.org/ccbot.json"),
    by_dns("facebookbot", &["facebookexternalhit", "facebookcatalog", "meta-external", "meta-webindexer"], &["fwdproxy-*.fbsv.net"]).or_ranges("https://www.facebook.com/peering/geofeed"),
    by_dns("twitterbot", &["twitterbot"], &["*.twttr.com"]),
    by_dns("linkedinbot", &["linkedinbot"], &["*.fwd.linkedin.com"]),
    by_dns("pinterestbot", &["pinterestbot", "pinterest.com/bot"], &["*.pinterest.com", "*.pinterestcrawler.com"]),
    by_ranges("duckduckbot", &["duckduckbot"], "https://duckduckgo.com/duckduckbot.json"),
    by_ranges("duckassistbot", &["duckassistbot"], "https://duckduckgo.com/duckassistbot.json"),
    by_ranges("oai_searchbot", &["oai-searchbot"], "https://openai.com/searchbot.json"),
    by_ranges("oai_adsbot", &["oai-adsbot"], "https://openai.com/adsbot.json"),
    by_ranges("gptbot", &["gptbot"], "https://openai.com/gptbot.json"),
    by_ranges("chatgpt_user", &["chatgpt-user"], "https://openai.com/chatgpt-user.json"),
    by_ranges("claudebot", &["claudebot", "claude-user", "claude-searchbot"], "https://claude.com/crawling/bots.json"),
    by_ranges("perplexity_user", &["perplexity-user"], "https://www.perplexity.ai/perplexity-user.json"),
    by_ranges("perplexitybot", &["perplexitybot"], "https://www.perplexity.ai/perplexitybot.json"),
];

/// The crawler that a user agent, in lower case, says it is.
pub fn claimed_by(user_agent: &str) -> Option<&'static Crawler> {
    CRAWLERS.iter().find(|crawler| crawler.words.iter().any(|word| user_agent.contains(word)))
}

impl Crawler {
    const fn or_ranges(self, url: &'static str) -> Self {
        Self { published_ranges: Some(url), ..self }
    }

    /// Whether `host` is one of the crawler's names. It must be in lower case, without its final dot.
    pub fn owns(&self, host: &str) -> bool {
        self.hosts.iter().any(|pattern| wildcard::matches(pattern, host))
    }
}
