//! Recognises scanners, AI crawlers and other robots by name, mostly from the public crawler-user-agents list.

use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, MatchKind};

/// The public list. A line is a category, a tab and a name. `robots/README.md` has its credit and licence.
const PUBLIC_LIST: &str = include_str!("robots/names.tsv");

/// Tools that probe for flaws. The public list's own "scanners" include certificate authorities.
const SCANNERS: &str = "sqlmap,nikto,nmap,masscan,zgrab,nuclei,wpscan,gobuster,dirbuster,dirsearch,feroxbuster,wfuzz,\
    fuzz faster u fool,acunetix,nessus,openvas,netsparker,invicti,whatweb,arachni,w3af,havij,commix,jaeles,zmeu,morfeus,\
    joomscan,skipfish,webinspect,appscan,qualys,nexpose,wapiti,l9explore,l9scan,l9tcpid,censysinspect,detectify,(hydra),\
    burpcollaborator,sqlninja,fimap,n-stealth,watchtowr";
/// AI crawlers that the public list lacks, or puts in another category.
const MORE_AI_CRAWLERS: &str = "amazonbot,diffbot,omgili,youbot,timpibot,imagesiftbot,meta-externalfetcher,meta-webindexer,pangubot,webzio-extended";

/// Searches a user agent for many names at once.
struct NameMatcher(AhoCorasick);

impl NameMatcher {
    fn new<'a>(words: impl Iterator<Item = &'a str>) -> Self {
        Self(AhoCorasick::builder().match_kind(MatchKind::LeftmostLongest).build(words).expect("the words are short"))
    }

    /// Finds the first name that does not start in the middle of a word.
    fn find(&self, text: &str) -> Option<aho_corasick::Match> {
        self.0.find_iter(text).find(|found| !text[..found.start()].ends_with(|c: char| c.is_ascii_alphabetic()))
    }
}

fn entries() -> impl Iterator<Item = (&'static str, &'static str)> {
    PUBLIC_LIST.lines().filter_map(|line| line.split_once('\t'))
}

pub fn is_scanner(text: &str) -> bool {
    static MATCHER: LazyLock<NameMatcher> = LazyLock::new(|| NameMatcher::new(SCANNERS.split(',')));
    MATCHER.find(text).is_some()
}

pub fn is_ai_crawler(text: &str) -> bool {
    static MATCHER: LazyLock<NameMatcher> = LazyLock::new(|| {
        let listed = entries().filter(|(category, _)| *category == "ai-crawler").map(|(_, name)| name);
        NameMatcher::new(listed.chain(MORE_AI_CRAWLERS.split(',')))
    });
    MATCHER.find(text).is_some()
}

/// Finds a listed robot or a scanner in `text`, and returns the range of its name and its client type.
pub fn listed(text: &str) -> Option<(std::ops::Range<usize>, &'static str)> {
    static MATCHER: LazyLock<NameMatcher> =
        LazyLock::new(|| NameMatcher::new(entries().map(|(_, name)| name).chain(SCANNERS.split(','))));
    static CATEGORIES: LazyLock<Vec<&str>> = LazyLock::new(|| entries().map(|(category, _)| category).collect());
    let found = MATCHER.find(text)?;
    let kind = match CATEGORIES.get(found.pattern().as_usize()).copied() {
        Some("search-engine" | "ai-crawler" | "seo" | "archiver" | "academic" | "social-preview") => "crawler",
        Some("monitoring") => "site monitoring",
        Some("http-library") => "lib",
        _ => "bot",
    };
    Some((found.range(), kind))
}
