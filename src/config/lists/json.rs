//! Takes the addresses out of a list in JSON or JSON lines.

use serde_json::Value;

use super::scan::{Layout, Scan, is_address};
use crate::util::text_file::BOM;

/// Why a text that starts like JSON is not a list.
pub enum BadJson {
    Malformed(serde_json::Error),
    ErrorMessage,
}

/// Reads one JSON document, or several in a row. It gives `None` for other text, such as a list of regexes.
pub fn scan(text: &str) -> Result<Option<Scan>, BadJson> {
    let start: String = text.chars().filter(|&c| !c.is_whitespace() && c != BOM).take(3).collect();
    if !start.starts_with(['{', '[']) {
        return Ok(None);
    }
    let is_surely_json = matches!(start.as_bytes(), [b'{', b'"', ..] | b"[{\"" | [b'[', b'"', b'0'..=b'9']);
    let text = text.replace(BOM, " ");
    let mut scan = Scan::default();
    scan.layout = Layout::Json;
    let mut documents = serde_json::Deserializer::from_str(&text).into_iter::<Value>().peekable();
    let mut has_several = false;
    while let Some(document) = documents.next() {
        let document = match document {
            Ok(document) => document,
            Err(error) if is_surely_json => return Err(BadJson::Malformed(error)),
            Err(_) => return Ok(None),
        };
        has_several |= documents.peek().is_some();
        if has_several && document.get("error").is_some() {
            return Err(BadJson::ErrorMessage);
        }
        let before = scan.found;
        collect(&document, has_several, &text, &mut scan);
        // Spamhaus's ASN-DROP lists networks by their number.
        if let Some(asn) = document["asn"].as_u64().filter(|_| has_several && scan.found == before) {
            scan.push(&asn.to_string());
        }
    }
    Ok((is_surely_json || !has_several || scan.found > 0).then_some(scan))
}

/// Amazon publishes its crawlers' addresses only as JSON in a `<code>` element of a page.
pub fn scan_page(page: &str) -> Option<Scan> {
    page.split("<code").skip(1).find_map(|element| {
        let (content, _) = element.split_once('>')?.1.split_once("</code>")?;
        let document: Value = serde_json::from_str(&content.replace("&quot;", "\"")).ok()?;
        let mut scan = Scan::default();
        scan.layout = Layout::Json;
        collect(document.get("prefixes")?, false, page, &mut scan);
        Some(scan)
    })
}

/// Every publisher has its own layout, so this takes every address or range that is inside an array. An address outside
/// any array is more likely our own, quoted in an error message.
fn collect(value: &Value, is_in_array: bool, source: &str, scan: &mut Scan) {
    match value {
        Value::String(text) if is_in_array && is_address(text) => scan.push(text.trim()),
        Value::String(text) if is_in_array && resembles_address(text) => scan.reject(text, || line_of(text, source)),
        Value::Array(items) => items.iter().for_each(|item| collect(item, true, source, scan)),
        Value::Object(map) => map.values().for_each(|item| collect(item, is_in_array, source, scan)),
        _ => {}
    }
}

/// Tells a mistyped address from the names, dates and versions around it.
fn resembles_address(text: &str) -> bool {
    (text.matches('.').count() >= 3 || text.contains("::"))
        && text.chars().all(|c| c.is_ascii_hexdigit() || ".:/- ".contains(c))
}

fn line_of(text: &str, source: &str) -> usize {
    let at = [text, &text.replace('/', "\\/")].iter().find_map(|written| source.find(&format!("{written}\"")));
    1 + source[..at.unwrap_or(0)].matches('\n').count()
}
