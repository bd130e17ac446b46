//! Reads a multipart body in every way that a common server might. A strict parser stops at the first flaw, and a flaw
//! costs a client nothing to add.

mod head;
mod parameters;
mod splitter;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use percent_encoding::percent_decode_str;

use head::{PartHead, PartKind};
pub use splitter::Splitter;

use super::text;
use crate::facts::headers::{lossy, media_type};

/// A few names are enough to cover every reading of a part, and keep the copies of its value bounded.
const MAX_NAMES: usize = 4;

/// One field or uploaded file. Where servers would read a name differently, it has every reading.
#[derive(Debug)]
pub struct Part {
    pub names: Vec<String>,
    pub file_names: Vec<String>,
    /// For an upload, its media types. One that gives none has an empty one.
    pub upload_types: Vec<String>,
    /// `None` for a file, whose content is not kept.
    pub value: Option<String>,
    /// Whether some servers would read a field here that `value` does not show.
    pub is_uninspectable: bool,
}

impl Part {
    fn new(head: &PartHead, content: &str) -> Self {
        let (kind, file_names) = (head.kind(), head.file_names());
        let mut upload_types: Vec<_> =
            head.values("content-type").filter(|_| !file_names.is_empty()).map(media_type).collect();
        if upload_types.is_empty() && !file_names.is_empty() {
            upload_types.push(String::new());
        }
        let mut names = head.field_names();
        // Servers use either the first name or the last.
        if names.len() > MAX_NAMES {
            names.drain(MAX_NAMES / 2..names.len() - MAX_NAMES / 2);
        }
        let is_labelled = |test: fn(&str) -> bool| kind == PartKind::Field && head.values("content-type").any(test);
        let value = (kind == PartKind::Field).then(|| {
            let content = content.strip_suffix('\n').map_or(content, |line| line.strip_suffix('\r').unwrap_or(line));
            // Some servers decode it and others do not, so it is shown both ways.
            let decoded = head.values("content-transfer-encoding").find_map(|coding| decode_transfer(coding, content));
            // The ASCII of UTF-16 or UTF-32 text is what is left without the NUL bytes.
            match decoded.or_else(|| is_labelled(text::is_labelled_wide).then(|| content.replace('\0', ""))) {
                Some(decoded) if decoded != content => format!("{decoded}\n{content}"),
                _ => content.to_owned(),
            }
        });
        let is_uninspectable = kind == PartKind::FileOrField || is_labelled(text::is_labelled_unreadable);
        Self { names, file_names, upload_types, value, is_uninspectable }
    }

    /// The extensions under which a file system might store the file, each once.
    pub fn extensions(&self) -> Vec<String> {
        let readings = |name: &String| {
            [
                extension(name),
                extension(&name.replace('\\', "")),
                extension(&percent_decode_str(name).decode_utf8_lossy()),
            ]
        };
        let mut extensions: Vec<_> = self.file_names.iter().flat_map(readings).collect();
        extensions.sort();
        extensions.dedup();
        extensions
    }
}

fn extension(file_name: &str) -> String {
    let name = file_name.split('\0').next().unwrap_or_default().to_lowercase();
    let name = name.trim_end_matches("::$data").trim_end_matches(['.', ' ', '/', '\\']);
    let name = name.rsplit(['/', '\\']).next().unwrap_or_default();
    name.rsplit_once('.').map_or("", |(_, extension)| extension).to_owned()
}

fn decode_transfer(coding: &str, content: &str) -> Option<String> {
    let bytes = match coding.trim().to_ascii_lowercase().as_str() {
        "base64" => BASE64_STANDARD_NO_PAD.decode(content.replace(['\r', '\n', '='], "")).ok()?,
        "quoted-printable" => parameters::decode_quoted_printable(&content.replace("=\r\n", "").replace("=\n", "")),
        _ => return None,
    };
    Some(lossy(&bytes).into_owned())
}

/// The parts of a body, or of a stretch of one that starts at a delimiter.
pub fn parse(content_type: &str, body: &str) -> Vec<Part> {
    let boundary =
        parameters::values(content_type, "boundary").into_iter().next().filter(|boundary| !boundary.is_empty());
    let delimiter = boundary.map(|boundary| format!("--{boundary}"));
    let (is_plain, mut parts) = (parameters::plain_boundary(content_type).is_some(), Vec::new());
    let mut is_well_formed = false;
    if let Some(delimiter) = &delimiter {
        let mut count = 0;
        read_between_lines(body, &mut parts, |line| {
            let is_delimiter = splitter::is_delimiter_line(line.as_bytes(), delimiter.as_bytes());
            count += usize::from(is_delimiter);
            is_delimiter
        });
        is_well_formed = is_plain && count > 0;
        // Other servers need a CRLF on both sides of a delimiter.
        let mut strict_delimiter = strict_delimiters(delimiter);
        if (1..count).contains(&body.split_inclusive('\n').filter(|line| strict_delimiter(line)).count()) {
            read_between_lines(body, &mut parts, strict_delimiters(delimiter));
        }
        // Some servers end a part wherever the boundary appears, even in the middle of a line.
        if is_plain && body.matches(delimiter).count() > count {
            let pieces = body.split(delimiter).skip(1).filter_map(|piece| piece.split_once('\n'));
            pieces.for_each(|(_, part)| read_part(part, &mut parts));
        }
    }
    // Without a boundary that all servers agree on, any line that starts with two dashes may be one.
    if !is_well_formed {
        read_between_lines(body, &mut parts, |line| line.starts_with("--"));
    }
    parts
}

/// A test for delimiters that have a CRLF on both sides. It must be given every line, in order.
fn strict_delimiters(delimiter: &str) -> impl FnMut(&str) -> bool {
    let mut follows_crlf = true;
    move |line| {
        let is_crlf = !splitter::ends_in_bare_lf(line.as_bytes());
        std::mem::replace(&mut follows_crlf, is_crlf)
            && is_crlf
            && splitter::is_delimiter_line(line.as_bytes(), delimiter.as_bytes())
    }
}

/// Reads what follows each line that `is_delimiter` accepts as a part.
fn read_between_lines(body: &str, parts: &mut Vec<Part>, mut is_delimiter: impl FnMut(&str) -> bool) {
    let (mut start, mut at) = (None, 0);
    for line in body.split_inclusive('\n') {
        if is_delimiter(line) {
            start.into_iter().for_each(|start| read_part(&body[start..at], parts));
            start = Some(at + line.len());
        }
        at += line.len();
    }
    start.into_iter().for_each(|start| read_part(&body[start..], parts));
}

fn read_part(text: &str, parts: &mut Vec<Part>) {
    let (head, content) = PartHead::split(text);
    if head.values("content-disposition").chain(head.values("content-id")).next().is_some() {
        parts.push(Part::new(&head, content));
    }
}
