//! The crawlers that can be verified, by reverse DNS or by the address ranges that their owners publish.

/// A well-known crawler: how to recognise its user agent, and how to verify its address.
#[derive(Debug)]
pub struct Crawler {
    /// The crawler's name, which is also the name of the list that holds its addresses.
    pub name: &'static str,
    /// A user agent that contains one of these claims to be this crawler.
    words: &'static [&'static str],
    /// The reverse DNS names of its addresses are under these domains.
    pub domains: &'static [&'static str],
    /// The URL at which its owner publishes its addresses.
    pub published_ranges: Option<&'static str>,
}

const fn by_dns(name: &'static str, words: &'static [&'static str], domains: &'static [&'static str]) -> Crawler {
    Crawler { name, words, domains, published_ranges: None }
}

const fn by_ranges(name: &'static str, words: &'static [&'static str], url: &'static str) -> Crawler {
    Crawler { name, words, domains: &[], published_ranges: Some(url) }
}

/// `googleusercontent.com` is left out: any customer of Google's cloud has a name there.
/// Telegram and Apple borrow other crawlers' words, so they come first.
#[rustfmt::skip]
pub static CRAWLERS: [Crawler; 24] = [
    by_ranges("telegrambot", &["telegrambot"], "https://core.telegram.org/resources/cidr.txt"),
    by_dns("applebot", &["applebot"], &["applebot.apple.com"]),
    by_dns("googlebot", &["googlebot", "adsbot-google", "mediapartners-google", "google-inspectiontool", "googleother", "storebot-google", "apis-google", "feedfetcher-google", "google-cloudvertexbot"], &["googlebot.com", "google.com"]),
    by_dns("bingbot", &["bingbot", "bingpreview", "adidxbot", "microsoftpreview"], &["search.msn.com"]),
    by_dns("yandexbot", &["yandex.com/bots"], &["yandex.ru", "yandex.net", "yandex.com"]),
    by_dns("baiduspider", &["baiduspider"], &["crawl.baidu.com", "crawl.baidu.jp"]),
    by_dns("slurp", &["yahoo! slurp"], &["crawl.yahoo.net"]),
    by_dns("seznambot", &["seznambot"], &["seznam.cz"]),
    by_dns("yeti", &["yeti/"], &["web.naver.com"]),
    by_dns("petalbot", &["petalbot"], &["petalsearch.com"]),
    by_dns("amazonbot", &["amazonbot", "amzn-searchbot", "amzn-user"], &["crawl.amazonbot.amazon"]),
    by_dns("ccbot", &["ccbot"], &["crawl.commoncrawl.org"]),
    by_dns("facebookbot", &["facebookexternalhit", "facebookcatalog", "meta-external", "meta-webindexer"], &["fbsv.net"]),
    by_dns("twitterbot", &["twitterbot"], &["twttr.com"]),
    by_dns("linkedinbot", &["linkedinbot"], &["fwd.linkedin.com"]),
    by_dns("pinterestbot", &["pinterestbot", "pinterest.com/bot"], &["pinterest.com", "pinterestcrawler.com"]),
    by_ranges("duckduckbot", &["duckduckbot"], "https://duckduckgo.com/duckduckbot.json"),
    by_ranges("duckassistbot", &["duckassistbot"], "https://duckduckgo.com/duckassistbot.json"),
    by_ranges("oai_searchbot", &["oai-searchbot"], "https://openai.com/searchbot.json"),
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
    /// Whether `host` is under one of the crawler's domains. It must be in lower case, without its final dot.
    pub fn owns(&self, host: &str) -> bool {
        self.domains.iter().any(|domain| host.strip_suffix(domain).is_some_and(|label| label.ends_with('.')))
    }
}
