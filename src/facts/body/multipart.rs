//! Reads `multipart/form-data` as the most lenient origin might. A strict parser
//! stops at the first flaw, and a flaw is free for a client to add.

use percent_encoding::percent_decode_str;

use super::Form;
use crate::facts::headers::media_type;

pub fn read(content_type: &str, body: &str, form: &mut Form) {
    let boundaries: Vec<_> = parameters(content_type, "boundary").collect();
    let boundary = match boundaries.as_slice() {
        [only] if body.lines().any(|line| is_delimiter(line, Some(only))) => Some(*only),
        _ => None,
    };
    let mut lines = body.split_inclusive('\n').peekable();
    let mut after_delimiter = false;
    while lines.peek().is_some() {
        let mut head = String::new();
        while let Some(line) = lines.next_if(|line| after_delimiter && !is_delimiter(line, boundary)) {
            match line.trim_end_matches(['\r', '\n']) {
                "" => break,
                folded if folded.starts_with([' ', '\t']) => head.push_str(folded),
                line => head.extend(["\n", line]),
            }
        }
        let content: String = lines.by_ref().take_while(|line| !is_delimiter(line, boundary)).collect();
        after_delimiter = true;

        if !add_upload(&head, form) {
            let value = content.strip_suffix("\r\n").or(content.strip_suffix('\n')).unwrap_or(&content);
            // A few names are enough to cover every reading, and keep the copies bounded.
            for name in header(&head, "content-disposition").flat_map(|line| parameters(line, "name")).take(4) {
                form.add(name.to_owned(), value.to_owned());
            }
        }
        // An origin that finds a delimiter where we do not would take this for a file.
        for block in content.split("\r\n\r\n").flat_map(|block| block.split("\n\n")) {
            if header(block, "content-disposition").any(|value| media_type(value) == "form-data") {
                add_upload(block, form);
            }
        }
    }
}

/// Without a usable boundary, any line that starts with two dashes may be one.
fn is_delimiter(line: &str, boundary: Option<&str>) -> bool {
    let Some(rest) = line.strip_prefix("--") else { return false };
    boundary.is_none_or(|boundary| rest.strip_prefix(boundary).is_some_and(|end| matches!(end.trim_end(), "" | "--")))
}

/// Records the file that a part's headers announce, under each name that they could mean.
fn add_upload(head: &str, form: &mut Form) -> bool {
    let mut extensions = Vec::new();
    for disposition in header(head, "content-disposition") {
        let field = parameters(disposition, "name").next().unwrap_or_default();
        for name in parameters(disposition, "filename").filter(|name| !name.is_empty()) {
            let decoded = percent_decode_str(name).decode_utf8_lossy();
            form.upload_names.push((field[..field.floor_char_boundary(256)].to_owned(), name.to_owned()));
            extensions.extend([extension(name), extension(&name.replace('\\', "")), extension(&decoded)]);
        }
    }
    if extensions.is_empty() {
        return false;
    }
    extensions.sort();
    extensions.dedup();
    form.upload_extensions.append(&mut extensions);
    let known = form.upload_content_types.len();
    form.upload_content_types.extend(header(head, "content-type").map(media_type));
    if form.upload_content_types.len() == known {
        form.upload_content_types.push(String::new());
    }
    true
}

/// The extension under which a file system would store the file.
fn extension(file_name: &str) -> String {
    let name = file_name.split('\0').next().unwrap_or_default().to_lowercase();
    let name = name.rsplit(['/', '\\']).next().unwrap_or_default();
    let name = name.trim_end_matches("::$data").trim_end_matches(['.', ' ']);
    name.rsplit_once('.').map_or("", |(_, extension)| extension).to_owned()
}

fn header<'a>(head: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    let fields = head.lines().filter_map(|line| line.split_once(':'));
    fields.filter(move |(found, _)| found.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// Every value of the parameter `wanted`, or of its starred forms (RFC 2231).
fn parameters<'a>(mut rest: &'a str, wanted: &'a str) -> impl Iterator<Item = &'a str> {
    let all = std::iter::from_fn(move || {
        let (before, after) = rest.split_once('=')?;
        let name = before.rsplit([';', ',']).next().unwrap_or_default().trim();
        let after = after.trim_start();
        let (value, tail) = match after.chars().next() {
            Some(quote @ ('"' | '\'')) => split_quoted(&after[1..], quote),
            _ => after.split_once(';').map_or((after.trim_end(), ""), |(value, tail)| (value.trim_end(), tail)),
        };
        rest = tail;
        Some((name, value))
    });
    all.filter(move |(name, _)| name.split('*').next().is_some_and(|stem| stem.eq_ignore_ascii_case(wanted)))
        .map(|(_, value)| value)
}

/// Splits at the closing quote. An escaped quote closes too if a parameter follows it.
fn split_quoted(text: &str, quote: char) -> (&str, &str) {
    let closes = |&(at, _): &(usize, &str)| !text[..at].ends_with('\\') || text[at + 1..].trim_start().starts_with(';');
    text.match_indices(quote).find(closes).map_or((text, ""), |(at, _)| (&text[..at], &text[at + 1..]))
}
