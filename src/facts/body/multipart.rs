//! Reads a multipart body in every way that a common server might. A strict parser stops at the first flaw, and a flaw
//! costs a client nothing to add.

mod head;
mod parameters;
mod splitter;

use std::ops::Range;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use memchr::memmem::Finder;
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
    fn new(head: &PartHead<'_>, content: &str) -> Self {
        let (kind, file_names) = (head.kind(), head.file_names());
        let mut upload_types: Vec<_> =
            head.types.iter().filter(|_| !file_names.is_empty()).map(|value| media_type(value)).collect();
        if upload_types.is_empty() && !file_names.is_empty() {
            upload_types.push(String::new());
        }
        let mut names = head.field_names();
        // Servers use either the first name or the last.
        if names.len() > MAX_NAMES {
            names.drain(MAX_NAMES / 2..names.len() - MAX_NAMES / 2);
        }
        let is_labelled =
            |test: fn(&str) -> bool| kind == PartKind::Field && head.types.iter().any(|value| test(value));
        let value = (kind == PartKind::Field).then(|| {
            let content = content.strip_suffix('\n').map_or(content, |line| line.strip_suffix('\r').unwrap_or(line));
            // Some servers decode it and others do not, so it is shown both ways.
            let decoded = head.codings.iter().find_map(|coding| decode_transfer(coding, content));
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

/// The boundary that a `Content-Type` gives.
#[derive(Debug)]
pub struct Boundary {
    /// The boundary with two dashes before it, if there is one.
    delimiter: Option<Finder<'static>>,
    /// Whether every server reads the same one.
    is_plain: bool,
}

impl Boundary {
    pub fn of(content_type: &str) -> Self {
        let plain = parameters::plain_boundary(content_type);
        let boundary =
            plain.map(str::to_owned).or_else(|| parameters::values(content_type, "boundary").into_iter().next());
        let delimiter = boundary
            .filter(|boundary| !boundary.is_empty())
            .map(|boundary| Finder::new(&format!("--{boundary}")).into_owned());
        Self { delimiter, is_plain: plain.is_some() }
    }

    /// The parts of a body, or of a stretch of one that starts at a delimiter.
    pub fn parse(&self, body: &str) -> Vec<Part> {
        let (bytes, mut parts) = (body.as_bytes(), Vec::new());
        let mut is_well_formed = false;
        if let Some(finder) = &self.delimiter {
            let is_delimiter = |line: &Range<usize>| splitter::is_delimiter_line(&bytes[line.clone()], finder.needle());
            let mut delimiters: Vec<_> = lines_starting_with(finder, bytes).filter(is_delimiter).collect();
            let count = delimiters.len();
            read_between(body, &delimiters, &mut parts);
            is_well_formed = self.is_plain && count > 0;
            // Some servers need a CRLF on both sides of a delimiter.
            delimiters
                .retain(|line| ![line.start, line.end].iter().any(|end| splitter::ends_in_bare_lf(&bytes[..*end])));
            if (1..count).contains(&delimiters.len()) {
                read_between(body, &delimiters, &mut parts);
            }
            // Others end a part wherever the boundary appears, even in the middle of a line.
            if self.is_plain && finder.find_iter(bytes).nth(count).is_some() {
                let starts: Vec<_> = finder.find_iter(bytes).chain([body.len()]).collect();
                let pieces = starts.windows(2).filter_map(|pair| body[pair[0]..pair[1]].split_once('\n'));
                pieces.for_each(|(_, part)| read_part(part, &mut parts));
            }
        }
        // Without a boundary that all servers agree on, any line that starts with two dashes may be one.
        if !is_well_formed {
            read_between(body, &lines_starting_with(&Finder::new("--"), bytes).collect::<Vec<_>>(), &mut parts);
        }
        parts
    }
}

/// Each such line, with its line break.
fn lines_starting_with<'a>(prefix: &'a Finder<'_>, text: &'a [u8]) -> impl Iterator<Item = Range<usize>> + 'a {
    let mut from = 0;
    let lines = std::iter::from_fn(move || {
        let start = from + prefix.find(&text[from..])?;
        from = memchr::memchr(b'\n', &text[start..]).map_or(text.len(), |length| start + length + 1);
        Some(start..from)
    });
    lines.filter(|line| line.start == 0 || text[line.start - 1] == b'\n')
}

/// Reads what follows each delimiter as a part.
fn read_between(body: &str, delimiters: &[Range<usize>], parts: &mut Vec<Part>) {
    let ends = delimiters.iter().skip(1).map(|next| next.start).chain([body.len()]);
    delimiters.iter().zip(ends).for_each(|(delimiter, end)| read_part(&body[delimiter.end..end], parts));
}

fn read_part(text: &str, parts: &mut Vec<Part>) {
    let (head, content) = PartHead::split(text);
    if !head.dispositions.is_empty() || head.has_id {
        parts.push(Part::new(&head, content));
    }
}
