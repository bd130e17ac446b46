//! Robots by what they are for.

use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, MatchKind};

/// A line is a category, a tab and a name. See the README beside it.
const LISTED: &str = include_str!("robots/names.tsv");

/// Tools that probe for flaws. The public list's own "scanners" include certificate authorities.
const SCANNERS: &str = "sqlmap,nikto,nmap,masscan,zgrab,nuclei,wpscan,gobuster,dirbuster,dirsearch,feroxbuster,wfuzz,\
    fuzz faster u fool,acunetix,nessus,openvas,netsparker,invicti,whatweb,arachni,w3af,havij,commix,jaeles,zmeu,morfeus,\
    joomscan,skipfish,webinspect,appscan,qualys,nexpose,wapiti,l9explore,l9scan,l9tcpid,censysinspect,detectify,(hydra),\
    burpcollaborator,sqlninja,fimap,n-stealth,watchtowr";
/// Those that the public list files elsewhere, or lacks.
const MORE_AI_CRAWLERS: &str = "amazonbot,diffbot,omgili,youbot,timpibot,imagesiftbot,meta-externalfetcher,meta-webindexer,pangubot,webzio-extended";

struct Words(AhoCorasick);

impl Words {
    fn new<'a>(words: impl Iterator<Item = &'a str>) -> Self {
        Self(AhoCorasick::builder().match_kind(MatchKind::LeftmostLongest).build(words).expect("the words are short"))
    }

    /// The first that is not just a part of a longer word.
    fn find(&self, text: &str) -> Option<aho_corasick::Match> {
        self.0.find_iter(text).find(|found| !text[..found.start()].ends_with(|c: char| c.is_ascii_alphabetic()))
    }
}

fn entries() -> impl Iterator<Item = (&'static str, &'static str)> {
    LISTED.lines().filter_map(|line| line.split_once('\t'))
}

pub fn is_scanner(text: &str) -> bool {
    static WORDS: LazyLock<Words> = LazyLock::new(|| Words::new(SCANNERS.split(',')));
    WORDS.find(text).is_some()
}

pub fn is_ai_crawler(text: &str) -> bool {
    static WORDS: LazyLock<Words> = LazyLock::new(|| {
        let listed = entries().filter(|(category, _)| *category == "ai-crawler").map(|(_, name)| name);
        Words::new(listed.chain(MORE_AI_CRAWLERS.split(',')))
    });
    WORDS.find(text).is_some()
}

/// Where the public list's name for it is in `text`, and its client type.
pub fn listed(text: &str) -> Option<(std::ops::Range<usize>, &'static str)> {
    static WORDS: LazyLock<Words> =
        LazyLock::new(|| Words::new(entries().map(|(_, name)| name).chain(SCANNERS.split(','))));
    static CATEGORIES: LazyLock<Vec<&str>> = LazyLock::new(|| entries().map(|(category, _)| category).collect());
    let found = WORDS.find(text)?;
    let kind = match CATEGORIES.get(found.pattern().as_usize()).copied() {
        Some("search-engine" | "ai-crawler" | "seo" | "archiver" | "academic" | "social-preview") => "crawler",
        Some("monitoring") => "site monitoring",
        Some("http-library") => "lib",
        _ => "bot",
    };
    Some((found.range(), kind))
}
