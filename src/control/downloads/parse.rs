//! Finds the entries in a downloaded list, which may be plain text or JSON.

use serde_json::Value;

use crate::address::IpRange;
use crate::config::parse_list_entries;
use crate::facts::crawlers::CRAWLERS;

/// Gives the entries of the list called `name`, one on each line, or the reason that `text` is not such a list.
pub fn parse_list(name: &str, text: &str) -> Result<String, String> {
    let text = text.trim_start_matches('\u{FEFF}').trim_start();
    let mut entries = Vec::new();
    let document = serde_json::from_str::<Value>(text).ok().filter(|json| json.is_object() || json.is_array());
    match &document {
        Some(document) => collect_ranges(document, false, &mut entries),
        None if text
            .get(..5)
            .is_some_and(|start| ["<!doc", "<html", "<?xml"].contains(&&*start.to_ascii_lowercase())) =>
        {
            return Err("it is a web page, not a list".into());
        }
        None => entries.extend(parse_list_entries(text).filter_map(strip_comment)),
    }
    let is_for_crawler = CRAWLERS.iter().any(|crawler| crawler.name == name);
    match entries.iter().find(|entry| is_for_crawler && IpRange::parse(entry).is_none()) {
        _ if entries.is_empty() => Err("it has no entries".into()),
        Some(_) => Err("it has an entry that is not an address".into()),
        None => Ok(entries.join("\n")),
    }
}

/// Some block lists comment with semicolons, as in `192.0.2.0/24 ; SBL1`.
fn strip_comment(line: &str) -> Option<&str> {
    match line.split_once(';').map(|(entry, _)| entry.trim()) {
        Some("") => None,
        Some(range) if IpRange::parse(range).is_some() => Some(range),
        _ => Some(line),
    }
}

/// Every publisher has its own layout, so this takes every address or range that is inside an array. An address outside
/// any array is more likely our own, quoted in an error message.
fn collect_ranges<'a>(value: &'a Value, is_in_array: bool, ranges: &mut Vec<&'a str>) {
    match value {
        Value::String(text) if is_in_array && IpRange::parse(text).is_some() => ranges.push(text.trim()),
        Value::Array(items) => items.iter().for_each(|item| collect_ranges(item, true, ranges)),
        Value::Object(map) => map.values().for_each(|item| collect_ranges(item, is_in_array, ranges)),
        _ => {}
    }
}
