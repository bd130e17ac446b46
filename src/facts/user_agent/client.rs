//! Finds which program a user agent names. Robots copy browsers' tokens and browsers copy each other's, so the most
//! specific table is tried first.

use std::sync::LazyLock;

use aho_corasick::AhoCorasick;
use regex::Regex;

use super::{leading_version, platform, robots};

/// The values of `user_agent.client_type`.
pub const CLIENT_TYPES: [&str; 11] = [
    "major browser",
    "custom browser",
    "text browser",
    "mobile app",
    "application",
    "headless browser",
    "lib",
    "crawler",
    "site monitoring",
    "bot",
    "na",
];

pub fn is_automated(kind: &str) -> bool {
    matches!(kind, "headless browser" | "lib" | "crawler" | "site monitoring" | "bot")
}

/// Names by client type. An entry is `word`, or `word=name` where the two differ.
const ROBOTS: [(&str, &str); 5] = [
    (
        "headless browser",
        "headlesschrome,phantomjs,slimerjs,htmlunit,jsdom,wkhtmltopdf,puppeteer,playwright,selenium,cypress",
    ),
    (
        "site monitoring",
        "uptimerobot,pingdom,statuscake,site24x7,uptime-kuma,kube-probe,elb-healthchecker,googlehc,datadog,\
         newrelicpinger,blackbox exporter,prometheus,zabbix,check_http,chrome-lighthouse=lighthouse,gtmetrix",
    ),
    (
        "crawler",
        "googlebot,adsbot-google,mediapartners-google,google-inspectiontool,googleother,bingbot,bingpreview,yandexbot,\
         yandeximages,baiduspider,duckduckbot,applebot,slurp,sogou web spider,seznambot,petalbot,yeti,qwantbot,mojeekbot,\
         gptbot,chatgpt-user,oai-searchbot,claudebot,claude-user,claude-searchbot,anthropic-ai,perplexitybot,\
         perplexity-user,ccbot,bytespider,amazonbot,meta-externalagent,meta-externalfetcher,facebookexternalhit,\
         twitterbot,linkedinbot,pinterestbot,slackbot,discordbot,telegrambot,ahrefsbot,semrushbot,mj12bot,dotbot,\
         ia_archiver,archive.org_bot,scrapy,nutch,heritrix,httrack",
    ),
    (
        "bot",
        "sqlmap,nikto,nmap,masscan,zgrab,nuclei,wpscan,gobuster,dirbuster,feroxbuster,wfuzz,fuzz faster u fool=ffuf,\
         acunetix,nessus,openvas,netsparker,whatweb,censysinspect",
    ),
    (
        "lib",
        "pycurl,libcurl,curl,wget,python-requests,python-urllib3,python-urllib,python-httpx,aiohttp,httpie,go-http-client,\
         okhttp,apache-httpclient,java-http-client,node-fetch,axios,undici,libwww-perl,guzzlehttp,faraday,reqwest,\
         postmanruntime,insomnia,restsharp,powershell,winhttp,apachebench,mechanize,colly,fasthttp,grpc",
    ),
];

/// Runtimes whose name is too common a word to look for anywhere but at the start.
const RUNTIMES: [&str; 13] =
    ["java", "python", "ruby", "php", "node", "deno", "bun", "dart", "got", "oha", "hey", "k6", "wrk"];

/// Each row has the token before the version, the browser's name and its client type.
const BROWSERS: [(&str, &str, &str); 36] = [
    ("fbav/", "facebook", "mobile app"),
    ("instagram ", "instagram", "mobile app"),
    ("micromessenger/", "wechat", "mobile app"),
    ("gsa/", "google app", "mobile app"),
    ("dalvik/", "dalvik", "mobile app"),
    ("electron/", "electron", "application"),
    ("thunderbird/", "thunderbird", "application"),
    ("edg/", "edge", "major browser"),
    ("edge/", "edge", "major browser"),
    ("edga/", "edge", "major browser"),
    ("edgios/", "edge", "major browser"),
    ("opr/", "opera", "major browser"),
    ("opt/", "opera", "major browser"),
    ("opera mini/", "opera", "major browser"),
    ("opera/", "opera", "major browser"),
    ("samsungbrowser/", "samsung internet", "major browser"),
    ("yabrowser/", "yandex browser", "major browser"),
    ("vivaldi/", "vivaldi", "major browser"),
    ("ucbrowser/", "uc browser", "major browser"),
    ("miuibrowser/", "mi browser", "custom browser"),
    ("huaweibrowser/", "huawei browser", "custom browser"),
    ("qqbrowser/", "qq browser", "custom browser"),
    ("ddg/", "duckduckgo", "custom browser"),
    ("silk/", "silk", "custom browser"),
    ("nintendobrowser/", "nintendo browser", "custom browser"),
    ("konqueror/", "konqueror", "custom browser"),
    ("fxios/", "firefox", "major browser"),
    ("firefox/", "firefox", "major browser"),
    ("crios/", "chrome", "major browser"),
    ("chromium/", "chromium", "major browser"),
    ("chrome/", "chrome", "major browser"),
    ("msie ", "internet explorer", "major browser"),
    ("trident/7.0; rv:", "internet explorer", "major browser"),
    ("lynx/", "lynx", "text browser"),
    ("w3m/", "w3m", "text browser"),
    ("elinks/", "elinks", "text browser"),
];

/// The program that a user agent names. Its `kind` is one of `CLIENT_TYPES`.
pub struct Client<'a> {
    pub name: &'a str,
    pub version: &'a str,
    pub kind: &'static str,
}

pub fn identify(text: &str) -> Client<'_> {
    let known = named_robot(text).or_else(|| listed_robot(text)).or_else(|| unnamed_robot(text));
    if let Some(client) = known.or_else(|| browser(text)) {
        return client;
    }
    let (name, version) = first_product(text);
    if RUNTIMES.contains(&name) {
        Client { name, version, kind: "lib" }
    } else if text.contains("cfnetwork/") {
        Client { name, version, kind: "mobile app" }
    } else if name.contains(char::is_alphabetic) && platform::os(text).is_empty() && platform::device(text).is_empty() {
        // Software that people use names its operating system or device.
        unknown_bot(text)
    } else {
        Client { name: "", version: "", kind: "na" }
    }
}

fn unknown_bot(text: &str) -> Client<'_> {
    let (name, version) = first_product(text.split_once("compatible; ").map_or(text, |(_, rest)| rest));
    Client { name, version, kind: "bot" }
}

fn first_product(text: &str) -> (&str, &str) {
    let (name, rest) = text.split_at(text.find(['/', ' ', '(', ';']).unwrap_or(text.len()));
    (name, version_after(rest))
}

fn version_after(rest: &str) -> &str {
    leading_version(rest.trim_start_matches(['/', ' ', 'v']))
}

fn named_robot(text: &str) -> Option<Client<'_>> {
    static ENTRIES: LazyLock<Vec<(&str, &str, &str)>> = LazyLock::new(|| {
        let entries = ROBOTS.iter().flat_map(|(kind, entries)| entries.split(',').map(move |entry| (entry, *kind)));
        entries
            .map(|(entry, kind)| entry.split_once('=').map_or((entry, entry, kind), |(word, name)| (word, name, kind)))
            .collect()
    });
    static WORDS: LazyLock<AhoCorasick> =
        LazyLock::new(|| AhoCorasick::new(ENTRIES.iter().map(|entry| entry.0)).expect("the words are short"));

    let starts_a_word = |at: usize| !text[..at].ends_with(|c: char| c.is_alphanumeric());
    let found = WORDS
        .find_overlapping_iter(text)
        .filter(|found| starts_a_word(found.start()))
        .min_by_key(|found| found.pattern())?;
    let (_, name, kind) = ENTRIES[found.pattern()];
    Some(Client { name, version: version_after(&text[found.end()..]), kind })
}

fn listed_robot(text: &str) -> Option<Client<'_>> {
    let (range, kind) = robots::listed(text)?;
    Some(Client {
        name: text[range.clone()].trim_matches(['/', ' ']),
        version: version_after(&text[range.end..]),
        kind,
    })
}

/// Recognises a robot that is in no table. Most have a word such as `bot` in their name, or a contact address.
fn unnamed_robot(text: &str) -> Option<Client<'_>> {
    static ROBOT_WORD: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(
            r"[a-z0-9._-]*(bot(?-u:\b)|crawl|spider|scraper|scanner|fetcher|checker|monitor|archiver|indexer)[a-z_-]*",
        )
        .expect("the pattern is constant")
    });
    // Cubot is a brand of phone, not a bot.
    if let Some(word) = ROBOT_WORD.find_iter(text).find(|word| !word.as_str().contains("cubot")) {
        let name = word.as_str();
        let crawls = ["crawl", "spider", "archiver", "indexer"].iter().any(|stem| name.contains(stem));
        return Some(Client {
            name,
            version: version_after(&text[word.end()..]),
            kind: if crawls { "crawler" } else { "bot" },
        });
    }
    ["http://", "https://", "mailto:"].iter().any(|contact| text.contains(contact)).then(|| unknown_bot(text))
}

fn browser(text: &str) -> Option<Client<'_>> {
    let after = |word| text.split_once(word).map(|(_, rest)| leading_version(rest));
    let listed = BROWSERS.iter().find_map(|&(word, name, kind)| Some(Client { name, version: after(word)?, kind }));
    listed.or_else(|| match after("version/") {
        Some(version) if text.contains("safari/") => Some(Client { name: "safari", version, kind: "major browser" }),
        _ if text.contains("applewebkit/") && text.contains(" mobile/") => {
            Some(Client { name: "webview", version: "", kind: "mobile app" })
        }
        _ => None,
    })
}
