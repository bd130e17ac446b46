//! Decides whether a download is a list. A server may send a web page or an error message in its place.

use tracing::warn;

use crate::config::{BadJson, ListText, scan_page};
use crate::expr::NonAddress;
use crate::facts::crawlers::CRAWLERS;
use crate::facts::predefined::PUBLISHED_LISTS;
use crate::util::address::IpRange;

/// The most lines and commas in a list. Each costs up to 70 bytes while it is read, however well it compresses.
const MAX_SEPARATORS: usize = 5_000_000;
pub const NO_ENTRIES: &str = "the list has no entries";
const SOURCE: &str = "the download";

pub struct Parsed {
    /// One on each line.
    pub entries: String,
    /// The line that keeps the list from being one of addresses, if most other lines are.
    pub non_address: Option<NonAddress>,
}

/// Gives the entries of the list called `name`, or the reason that `text` is not such a list.
pub fn parse_list(name: &str, url: &str, text: &ListText) -> Result<Parsed, String> {
    if memchr::memchr2_iter(b'\n', b',', text.as_str().as_bytes()).count() > MAX_SEPARATORS {
        return Err(format!("the list has more than {MAX_SEPARATORS} lines and commas"));
    }
    let is_for_crawler = CRAWLERS.iter().any(|crawler| crawler.name == name);
    let start = text.as_str().trim_start().get(..5).unwrap_or_default().to_ascii_lowercase();
    let scan = if ["<!doc", "<html", "<?xml"].contains(&&*start) {
        scan_page(text.as_str()).filter(|_| is_for_crawler).ok_or("the download is a web page, not a list")?
    } else {
        text.scan().map_err(|error| match error {
            BadJson::Malformed(error) => format!("the list's JSON is malformed or truncated: {error}"),
            BadJson::ErrorMessage => "the download is an error message, not a list".into(),
        })?
    };
    let mut first_bad = None;
    let entries = if scan.is_address_list() {
        scan.skipped(SOURCE).inspect(|skipped| warn!(list = name, "{skipped}"));
        scan.entries
    } else {
        text.check_encoding(text.lines().filter(|line| without_comment(line.text).is_some()))?;
        first_bad = scan.first_bad(SOURCE);
        text.lines().filter_map(|line| without_comment(line.text)).flat_map(|entry| [entry, "\n"]).collect()
    };
    let holds_addresses =
        is_for_crawler || PUBLISHED_LISTS.iter().any(|(tag, published, _)| (*tag, *published) == (name, url));
    // An object with no array in it is some other message, and not an empty list.
    if entries.is_empty() && text.as_str().trim_start().starts_with('{') && !text.as_str().contains('[') {
        return Err(NO_ENTRIES.into());
    }
    if holds_addresses && let Some(bad) = entries.lines().find_map(NonAddress::check) {
        return Err(first_bad.unwrap_or(bad).to_string());
    }
    Ok(Parsed { entries, non_address: first_bad.filter(|bad| bad.is_exception) })
}

/// Publishers comment with semicolons in their lists of strings too.
fn without_comment(line: &str) -> Option<&str> {
    match line.split_once(';').map(|(entry, _)| entry.trim()) {
        Some("") => None,
        Some(range) if IpRange::parse(range).is_some() => Some(range),
        _ => Some(line),
    }
}
