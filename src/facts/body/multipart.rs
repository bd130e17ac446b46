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

use head::PartHead;
use splitter::Splitter;

use super::text;
use crate::facts::headers::media_type;
use crate::inspection::fields::{Field, FieldKind, Parser, Stream, Value, Visitor, visit_pair};
use crate::util::text::lossy;

/// A few names are enough to cover every reading of a part, and keep the copies of its value bounded.
const MAX_NAMES: usize = 4;

/// The parser for a body of this type. A stretch of up to `max_length` bytes outside files is read in every way.
pub fn parser(content_type: &str, max_length: usize) -> Stream {
    let boundary = Boundary::of(content_type);
    match boundary.delimiter.clone().filter(|_| boundary.is_plain) {
        Some(delimiter) => Stream::new(Splitter::new(boundary, delimiter, max_length)),
        None => Stream::new(Buffered { boundary, buffer: Some(Vec::new()), max_length }),
    }
}

/// Buffers a body whose boundary servers may disagree about, since no content can then be skipped safely.
struct Buffered {
    boundary: Boundary,
    /// `None` once it has been parsed.
    buffer: Option<Vec<u8>>,
    max_length: usize,
}

impl Parser for Buffered {
    fn read(&mut self, text: &[u8], is_last: bool, visitor: &mut dyn Visitor) -> usize {
        self.buffer.iter_mut().for_each(|buffer| buffer.extend_from_slice(text));
        if let Some(buffer) = self.buffer.take_if(|buffer| is_last || buffer.len() > self.max_length) {
            self.boundary.parse(&buffer, visitor);
            if buffer.len() > self.max_length {
                visitor.unreadable("long multipart body with an ambiguous boundary");
            }
        }
        text.len()
    }

    fn pending_bytes(&self) -> usize {
        self.buffer.as_ref().map_or(0, Vec::len)
    }
}

/// One field or uploaded file. Where servers would read a name differently, it has every reading.
struct Part {
    /// `None` for a file, whose content is not inspected.
    kind: Option<FieldKind>,
    names: Vec<String>,
    file_names: Vec<String>,
}

impl Part {
    /// Shows what the part's headers say.
    fn open(head: &PartHead<'_>, visitor: &mut dyn Visitor) -> Self {
        let kind = head.kind();
        let mut names = head.field_names();
        // Servers use either the first name or the last.
        if names.len() > MAX_NAMES {
            names.drain(MAX_NAMES / 2..names.len() - MAX_NAMES / 2);
        }
        names.extend(head.id.iter().filter(|_| head.dispositions.is_empty()).map(|id| id.trim().to_owned()));
        let part = Self { kind, names, file_names: head.file_names() };
        if kind.is_some() && head.types.iter().any(|value| text::is_labelled_unreadable(value)) {
            visitor.unreadable("unsupported character set");
        }
        if !part.file_names.is_empty() {
            let mut types: Vec<_> = head.types.iter().map(|value| media_type(value)).collect();
            types.extend(types.is_empty().then(String::new));
            visitor.upload(part.extensions(), &types);
            let field = Field { kind: FieldKind::FileName, name: part.names.first().map_or(b"", String::as_bytes) };
            part.file_names.iter().for_each(|file_name| visitor.value(Value::new(field, file_name.as_bytes())));
        }
        part
    }

    fn fields(&self) -> impl Iterator<Item = Field<'_>> {
        self.names.iter().map(|name| Field { kind: self.kind.unwrap_or(FieldKind::Form), name: name.as_bytes() })
    }

    /// Shows a whole part.
    fn read(text: &[u8], visitor: &mut dyn Visitor) {
        let (head, content) = text.split_at(head::length(text));
        let head = lossy(head);
        let head = PartHead::parse(&head);
        if head.dispositions.is_empty() && head.id.is_none() {
            return;
        }
        let part = Self::open(&head, visitor);
        let content = match part.kind {
            Some(_) => content.strip_suffix(b"\n").map_or(content, |line| line.strip_suffix(b"\r").unwrap_or(line)),
            None => b"",
        };
        // Some servers decode it and others do not, so it is shown both ways.
        let decoded = decode_content(&head, content).filter(|decoded| decoded != content);
        for field in part.fields() {
            for value in decoded.as_deref().into_iter().chain([content]) {
                visit_pair(field, value, part.kind.is_some(), visitor);
            }
        }
    }

    /// The extensions under which a file system might store the file, each once.
    fn extensions(&self) -> Vec<String> {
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

/// Undoes a part's transfer encoding or its wide character set, if it has one.
fn decode_content(head: &PartHead<'_>, content: &[u8]) -> Option<Vec<u8>> {
    let decode = |coding: &str| match coding.trim().to_ascii_lowercase().as_str() {
        "base64" => BASE64_STANDARD_NO_PAD.decode(lossy(content).replace(['\r', '\n', '='], "")).ok(),
        "quoted-printable" => {
            Some(parameters::decode_quoted_printable(&lossy(content).replace("=\r\n", "").replace("=\n", "")))
        }
        _ => None,
    };
    head.codings.iter().find_map(|coding| decode(coding)).or_else(|| {
        // The ASCII of UTF-16 or UTF-32 text is what is left without the NUL bytes.
        let is_wide = head.types.iter().any(|value| text::is_labelled_wide(value));
        is_wide.then(|| content.iter().copied().filter(|byte| *byte != 0).collect())
    })
}

/// The boundary that a `Content-Type` gives.
struct Boundary {
    /// The boundary with two dashes before it, if there is one.
    delimiter: Option<Finder<'static>>,
    /// Whether every server reads the same one.
    is_plain: bool,
}

impl Boundary {
    fn of(content_type: &str) -> Self {
        let plain = parameters::plain_boundary(content_type);
        let boundary =
            plain.map(str::to_owned).or_else(|| parameters::values(content_type, "boundary").into_iter().next());
        let delimiter = boundary
            .filter(|boundary| !boundary.is_empty())
            .map(|boundary| Finder::new(&format!("--{boundary}")).into_owned());
        Self { delimiter, is_plain: plain.is_some() }
    }

    /// Shows the parts of a body, or of a stretch of one that starts at a delimiter.
    fn parse(&self, body: &[u8], visitor: &mut dyn Visitor) {
        let mut is_well_formed = false;
        if let Some(finder) = &self.delimiter {
            let is_delimiter = |line: &Range<usize>| splitter::is_delimiter_line(&body[line.clone()], finder.needle());
            let mut delimiters: Vec<_> = lines_starting_with(finder, body).filter(is_delimiter).collect();
            let count = delimiters.len();
            read_between(body, &delimiters, visitor);
            is_well_formed = self.is_plain && count > 0;
            // Some servers need a CRLF on both sides of a delimiter.
            delimiters
                .retain(|line| ![line.start, line.end].iter().any(|end| splitter::ends_in_bare_lf(&body[..*end])));
            if (1..count).contains(&delimiters.len()) {
                read_between(body, &delimiters, visitor);
            }
            // Others end a part wherever the boundary appears, even in the middle of a line.
            if self.is_plain && finder.find_iter(body).nth(count).is_some() {
                let starts: Vec<_> = finder.find_iter(body).chain([body.len()]).collect();
                for piece in starts.windows(2).map(|pair| &body[pair[0]..pair[1]]) {
                    memchr::memchr(b'\n', piece).into_iter().for_each(|end| Part::read(&piece[end + 1..], visitor));
                }
            }
        }
        // Without a boundary that all servers agree on, any line that starts with two dashes may be one.
        if !is_well_formed {
            read_between(body, &lines_starting_with(&Finder::new("--"), body).collect::<Vec<_>>(), visitor);
        }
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
fn read_between(body: &[u8], delimiters: &[Range<usize>], visitor: &mut dyn Visitor) {
    let ends = delimiters.iter().skip(1).map(|next| next.start).chain([body.len()]);
    delimiters.iter().zip(ends).for_each(|(delimiter, end)| Part::read(&body[delimiter.end..end], visitor));
}
