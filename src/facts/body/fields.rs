//! Inspects the fields of a request's body as it arrives, and leaves out the files.
//!
//! Each chunk goes through the `decompressor`, the character set and the `reader`'s parsers. Their values go to the
//! search for attacks and to `request.args`. Nothing on the way grows with the body.

use std::sync::Arc;

use http::header::CONTENT_ENCODING;

use super::decompressor::{Decompressor, SLICE_LENGTH};
use super::reader::{Declaration, Reader};
use super::text::WideDecoder;
use crate::facts::args::{ArgNeeds, Args};
use crate::facts::{Head, headers};
use crate::inspection::fields::{Value, Visitor};
use crate::inspection::{Attack, AttackSet, Scanner};

/// A value of up to this length is inspected whole, however low `limits.inspect_body` is.
const MIN_WINDOW: usize = 128 << 10;

/// What the rules want to know of a body's fields.
#[derive(Clone, Default)]
pub struct FieldNeeds {
    pub attacks: AttackSet,
    /// Whether a rule reads the tag `uninspected`.
    pub reads_uninspected: bool,
    /// `None` if no rule reads arguments or uploads.
    pub args: Option<Arc<ArgNeeds>>,
}

impl FieldNeeds {
    pub fn everything() -> Self {
        let args = Some(ArgNeeds::everything().into());
        Self { attacks: Attack::ALL.into_iter().collect(), reads_uninspected: true, args }
    }
}

/// What has been found in a body's fields so far.
#[derive(Default)]
pub struct Findings {
    pub scanner: Scanner,
    pub args: Option<Args>,
    /// Why the body has, or may have, fields that could not be read.
    flaw: Option<&'static str>,
    may_have_uploads: bool,
}

impl Visitor for Findings {
    fn value(&mut self, value: Value<'_>) {
        if let (Some(name), Some(args)) = (value.arg, &mut self.args) {
            args.add(name, value.text, value.window.as_ref());
        }
        self.scanner.scan(value);
    }

    fn stray_arg(&mut self, value: Value<'_>, is_hidden: bool) {
        if let (Some(name), Some(args)) = (value.arg, &mut self.args) {
            args.add_stray(name, is_hidden, value.text, value.window.as_ref());
        }
    }

    fn upload(&mut self, extensions: Vec<String>, types: &[String]) {
        if let Some(args) = &mut self.args {
            args.add_upload(extensions, types);
        }
    }

    fn unreadable(&mut self, reason: &'static str) {
        self.flaw = self.flaw.or(Some(reason));
        if let Some(args) = &mut self.args {
            args.set_unreadable(self.may_have_uploads);
        }
    }
}

/// A body's decompressed bytes on their way to the parsers.
struct Text {
    declaration: Declaration,
    /// The first bytes, until there are enough to tell UTF-16 and UTF-32 by.
    first_bytes: Option<Vec<u8>>,
    /// Reads the bytes as they are.
    plain: Option<Reader>,
    wide: Option<(WideDecoder, Reader)>,
}

impl Text {
    fn push(&mut self, slice: &[u8], is_last: bool, findings: &mut Findings) {
        if let Some(mut first_bytes) = self.first_bytes.take() {
            let start = if first_bytes.is_empty() {
                slice
            } else {
                first_bytes.extend_from_slice(slice);
                &first_bytes
            };
            if start.len() < 4 && !is_last {
                self.first_bytes = Some(start.to_vec());
                return;
            }
            let Declaration { content_type, formats, .. } = &self.declaration;
            self.wide = WideDecoder::detect(start, content_type).map(|decoder| (decoder, Reader::new()));
            // A label may be false, and a form's parser takes any bytes.
            let is_plain_too = self.wide.is_none()
                || start.iter().take(4).all(|byte| (1..0xFE).contains(byte))
                || formats.form
                || formats.multipart
                || content_type.is_empty();
            self.plain = is_plain_too.then(Reader::new);
            return self.push(start, is_last, findings);
        }
        findings.scanner.add_bytes(slice.len());
        if let Some((decoder, reader)) = &mut self.wide {
            reader.push(decoder.decode(slice).as_bytes(), is_last, &self.declaration, findings);
        }
        if let Some(reader) = &mut self.plain {
            reader.push(slice, is_last, &self.declaration, findings);
        }
    }

    fn readers(&self) -> impl Iterator<Item = &Reader> {
        self.plain.iter().chain(self.wide.as_ref().map(|(_, reader)| reader))
    }

    fn all(&self, test: fn(&Reader) -> bool) -> bool {
        self.first_bytes.is_none() && self.readers().all(test)
    }
}

/// The fields of one request's body. Give it each chunk with `read`; the default is a body with no fields.
#[derive(Default)]
pub struct BodyFields {
    pub findings: Findings,
    /// `None` once the body has ended or has turned out to be a file.
    text: Option<Box<Text>>,
    decompressor: Option<Decompressor>,
    /// Why the body could not be decompressed. Its bytes are then read as they are, as some origins would.
    coding_flaw: Option<&'static str>,
    has_read_bytes: bool,
}

impl BodyFields {
    /// `limit` is `limits.inspect_body`.
    pub fn new(head: Head<'_>, is_api_path: bool, needs: FieldNeeds, limit: usize) -> Self {
        let window = Self::window(limit);
        let is_needed = !needs.attacks.is_empty() || needs.reads_uninspected || needs.args.is_some();
        let Some(declaration) = is_needed.then(|| Declaration::new(head, is_api_path, window)).flatten() else {
            return Self::default();
        };
        let decompressor = Decompressor::new(&headers::joined(head.headers, &CONTENT_ENCODING), window);
        Self {
            findings: Findings {
                scanner: Scanner::new(needs.attacks, window),
                args: needs.args.map(|needs| Args::new(needs, window)),
                flaw: None,
                may_have_uploads: declaration.formats.multipart,
            },
            text: Some(Text { declaration, first_bytes: Some(Vec::new()), plain: None, wide: None }.into()),
            coding_flaw: decompressor.as_ref().err().copied(),
            decompressor: decompressor.unwrap_or_default(),
            has_read_bytes: false,
        }
    }

    /// The length up to which a value is held whole, for this `limits.inspect_body`.
    pub fn window(limit: usize) -> usize {
        limit.max(MIN_WINDOW)
    }

    /// The most memory that decompressing the body can take. It is zero if the body is not compressed.
    pub fn decoder_memory(&self) -> usize {
        self.decompressor.as_ref().map_or(0, Decompressor::max_memory)
    }

    /// Why some fields were not inspected, if that is so.
    pub fn uninspected(&self) -> Option<&'static str> {
        self.findings.flaw.or(self.findings.scanner.has_stopped().then_some("too costly to inspect"))
    }

    /// Whether later chunks can add nothing.
    pub fn is_done(&self) -> bool {
        self.text.is_none()
    }

    /// Whether the body so far ends in the middle of what may be a field.
    pub fn is_inside_field(&self) -> bool {
        self.text.as_ref().is_some_and(|text| !text.all(|reader| reader.is_file() || reader.is_inside_upload()))
    }

    /// Whether the body so far ends inside an uploaded file, after which more fields may come.
    pub fn is_inside_upload(&self) -> bool {
        self.text.as_ref().is_some_and(|text| text.readers().any(Reader::is_inside_upload))
    }

    /// An upper bound on how many of the latest bytes belong to a value that has not been inspected.
    pub fn pending_bytes(&self) -> usize {
        let Some(text) = &self.text else { return 0 };
        let width = if text.wide.is_some() { 4 } else { 1 };
        text.first_bytes.as_ref().map_or(0, Vec::len) + width * text.readers().map(Reader::pending_bytes).sum::<usize>()
    }

    /// Lets the rules see the arguments that have begun and not ended, until the next `read`.
    pub fn preview(&mut self) {
        let (Some(text), Some(args)) = (&self.text, &mut self.findings.args) else { return };
        let mut add = |value: Value<'_>| value.arg.into_iter().for_each(|name| args.add_preview(name, value.text));
        text.readers().for_each(|reader| reader.preview(&mut add));
    }

    /// Reads one bounded slice from the start of `chunk`, and tells whether it must be called again for the rest.
    pub fn read(&mut self, chunk: &mut &[u8], is_last: bool) -> bool {
        let Some(text) = &mut self.text else { return false };
        self.findings.args.iter_mut().for_each(Args::clear_previews);
        self.has_read_bytes |= !chunk.is_empty();
        let unread = *chunk;
        let has_more = match self.decompressor.as_mut().map(|decompressor| decompressor.read(chunk)) {
            None => {
                let slice;
                (slice, *chunk) = chunk.split_at(chunk.len().min(SLICE_LENGTH));
                text.push(slice, is_last && chunk.is_empty(), &mut self.findings);
                !chunk.is_empty()
            }
            Some(Ok(slice)) => {
                text.push(slice, is_last && slice.is_empty(), &mut self.findings);
                !slice.is_empty()
            }
            Some(Err(flaw)) => {
                self.coding_flaw = Some(flaw);
                self.decompressor = None;
                *chunk = unread;
                true
            }
        };
        let has_ended = is_last && !has_more;
        if has_ended && self.decompressor.as_ref().is_some_and(|decompressor| !decompressor.is_complete()) {
            self.coding_flaw = Some("incomplete compressed data");
        }
        // A file may be in a coding of its own, as Prometheus's are in Snappy.
        let may_have_fields = !text.declaration.names_a_file || text.readers().any(Reader::has_fields);
        if let Some(flaw) = self.coding_flaw.filter(|_| self.has_read_bytes && may_have_fields) {
            self.findings.unreadable(flaw);
        }
        let is_useless = self.findings.args.is_none() && self.findings.scanner.has_stopped();
        if has_ended || is_useless || text.all(Reader::is_done) {
            self.text = None;
            self.decompressor = None;
        }
        has_more && !self.is_done()
    }

    /// Reads a whole chunk.
    pub fn push(&mut self, mut chunk: &[u8], is_last: bool) {
        while self.read(&mut chunk, is_last) {}
    }
}
