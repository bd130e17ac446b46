//! Collects the fields of a request's body as it arrives, and leaves out the files.

use http::Method;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::format::{self, Appearance, Formats};
use super::multipart::{Boundary, Part, Splitter};
use super::text;
use crate::facts::{Head, headers};

/// A whole body that is a form, JSON, XML or GraphQL, decoded.
#[derive(Debug)]
pub struct Document {
    pub text: String,
    /// The formats that its type names. If `is_sniffed`, the type names none, and these are what it looks like.
    pub formats: Formats,
    pub is_sniffed: bool,
}

/// A stretch of the body that is complete and can be inspected.
#[derive(Debug)]
pub enum Section {
    Document(Document),
    Part(Part),
}

#[derive(Debug, Default)]
enum State {
    /// The type names no format, so the first bytes decide. They are looked at again when `retry_at` have come.
    Sniffing {
        retry_at: usize,
    },
    /// Buffering the whole body.
    Document(Formats),
    Multipart(Box<Splitter>),
    /// The body has ended, is a file, or has passed the limit.
    #[default]
    Done,
}

/// The fields of one request's body. Give it each chunk with `push`; the default is a body with no fields.
#[derive(Debug, Default)]
pub struct BodyFields {
    state: State,
    /// The body as it was sent, while it is being sniffed or buffered.
    buffer: Vec<u8>,
    sections: Vec<Section>,
    has_uninspected_fields: bool,
    is_post: bool,
    content_type: String,
    codings: String,
    limit: usize,
}

impl BodyFields {
    /// `limit` is how many bytes of fields are kept.
    pub fn new(head: Head<'_>, limit: usize) -> Self {
        let [content_type, codings] =
            [CONTENT_TYPE, CONTENT_ENCODING].map(|name| headers::joined(head.headers, &name).into_owned());
        let declared = Formats::declared_by(&content_type);
        let is_plain = codings.is_empty()
            && !text::is_labelled_wide(&content_type)
            && !text::is_labelled_unreadable(&content_type);
        let splitter = Splitter::new(&content_type, limit).filter(|_| declared == Formats::MULTIPART && is_plain);
        let state = match splitter {
            Some(splitter) => State::Multipart(splitter.into()),
            None if declared.is_empty() => State::Sniffing { retry_at: 0 },
            None => State::Document(declared),
        };
        Self { state, is_post: head.method == Method::POST, content_type, codings, limit, ..Self::default() }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// What has been collected so far. The list only grows.
    pub fn sections(&self) -> &[Section] {
        &self.sections
    }

    /// Whether the body has, or may have, fields that `sections` will never show.
    pub fn has_uninspected_fields(&self) -> bool {
        self.has_uninspected_fields
    }

    /// Whether later chunks can add nothing.
    pub fn is_done(&self) -> bool {
        matches!(self.state, State::Done)
    }

    /// Whether the body so far ends in the middle of what may be a field.
    pub fn is_inside_field(&self) -> bool {
        match &self.state {
            // Only a POST is inspected because of how it looks.
            State::Sniffing { .. } => self.is_post,
            State::Document(_) => true,
            State::Multipart(splitter) => !splitter.is_inside_file(),
            State::Done => false,
        }
    }

    /// Whether the body so far ends inside an uploaded file, after which more fields may come.
    pub fn is_inside_upload(&self) -> bool {
        matches!(&self.state, State::Multipart(splitter) if splitter.is_inside_file())
    }

    /// How many of the latest bytes belong to a multipart field that is not complete, and so has not been inspected.
    pub fn bytes_to_withhold(&self) -> usize {
        if let State::Multipart(splitter) = &self.state { splitter.bytes_to_withhold() } else { 0 }
    }

    pub fn push(&mut self, chunk: &[u8], is_last: bool) {
        match &mut self.state {
            State::Done => return,
            State::Multipart(splitter) => {
                let mut parts = Vec::new();
                let is_within_limit = splitter.push(chunk, is_last, &mut parts);
                self.has_uninspected_fields |= !is_within_limit;
                self.add_parts(parts);
                if is_last || !is_within_limit {
                    self.state = State::Done;
                }
                return;
            }
            _ => self.buffer.extend_from_slice(&chunk[..chunk.len().min(self.limit + 1 - self.buffer.len())]),
        }
        let is_full = is_last || self.buffer.len() > self.limit;
        if matches!(self.state, State::Sniffing { retry_at } if is_full || self.buffer.len() >= retry_at) {
            self.sniff(is_full);
        }
        if let State::Document(formats) = self.state
            && is_full
        {
            self.add_document(formats);
            self.state = State::Done;
        }
        if self.is_done() {
            self.buffer = Vec::new();
        }
    }

    fn sniff(&mut self, is_full: bool) {
        let decoded = text::decompress(&self.buffer, &self.codings, self.limit, is_full);
        // A file's first chunk is enough to rule it out, and the rest of it is not worth converting.
        let sniff = |length: usize| {
            format::sniff(&text::decode_start(&decoded.bytes[..decoded.bytes.len().min(length)], &self.content_type))
        };
        let appearance = match sniff(1024) {
            _ if decoded.bytes.len() < 4 && !is_full => Appearance::Unclear,
            Appearance::Unclear => sniff(usize::MAX),
            clear => clear,
        };
        // Some origins read a POST with no type as a form, however it starts.
        let is_binary = |byte: &u8| matches!(byte, 0..=8 | 0xF8..);
        let is_untyped_text =
            self.is_post && self.content_type.is_empty() && !decoded.bytes.iter().take(1024).any(is_binary);
        self.state = match appearance {
            Appearance::Fields(formats) if self.is_post => {
                State::Document(Formats { form: formats.form || is_untyped_text, ..formats })
            }
            Appearance::File if is_untyped_text => State::Document(Formats { form: true, ..Formats::default() }),
            Appearance::Unclear if !is_full => {
                // Doubling keeps the work linear, however the client splits the body.
                let length = self.buffer.len();
                State::Sniffing {
                    retry_at: if length < 1024 && self.codings.is_empty() { length + 1 } else { length * 2 },
                }
            }
            Appearance::Fields(_) | Appearance::Unclear | Appearance::File => {
                let is_cut_short = appearance == Appearance::Unclear && decoded.is_partial;
                self.has_uninspected_fields = is_cut_short || matches!(appearance, Appearance::Fields(_));
                State::Done
            }
        };
    }

    fn add_document(&mut self, formats: Formats) {
        let decoded = text::decompress(&self.buffer, &self.codings, self.limit, true);
        self.has_uninspected_fields |= decoded.is_partial || text::is_labelled_unreadable(&self.content_type);
        let text = text::decode(&decoded.bytes, &self.content_type);
        if formats.multipart {
            self.add_parts(Boundary::of(&self.content_type).parse(&text));
        }
        self.sections.push(Section::Document(Document {
            text,
            formats,
            is_sniffed: Formats::declared_by(&self.content_type).is_empty(),
        }));
    }

    fn add_parts(&mut self, parts: Vec<Part>) {
        self.has_uninspected_fields |= parts.iter().any(|part| part.is_uninspectable);
        self.sections.extend(parts.into_iter().map(Section::Part));
    }
}
