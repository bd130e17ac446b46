//! Takes a request apart into the values that an application might use, each decoded and with its field's name.

use std::cell::Cell;
use std::fmt;

use http::header::COOKIE;

use super::field_path::MAX_NAME_LENGTH;
use super::{MIN_ATTACK_LENGTH, json, xml};
use crate::facts::body::{Document, Section, is_form_name};
use crate::facts::{Facts, headers, percent};

/// What a field's name can start with.
pub const FIELD_KINDS: [&str; 8] = ["path", "query", "cookie", "header", "form", "json", "xml", "body"];
/// The headers that applications log or act on, besides every `X-` header.
const COMMON_HEADERS: [&str; 8] =
    ["user-agent", "referer", "origin", "content-type", "forwarded", "from", "client-ip", "true-client-ip"];

/// Where in a request a value is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FieldKind {
    Path,
    Query,
    Cookie,
    Header,
    /// Any other header. Its syntax is too close to SQL's and a shell's for most detectors, as in `Accept: */*; q=0.8`.
    RareHeader,
    Form,
    /// The name of a file that is uploaded in a form's field.
    FileName,
    Json,
    Xml,
    /// A whole XML document, which is searched for entities. Its values are looked at one by one.
    XmlDocument,
    Body,
}

/// A named place in a request. It is displayed as events and exemptions write it, such as `form.comment`.
pub struct Field<'a> {
    pub kind: FieldKind,
    pub name: &'a [u8],
}

impl fmt::Display for Field<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            FieldKind::Path => return f.write_str("path"),
            FieldKind::Body | FieldKind::XmlDocument => return f.write_str("body"),
            FieldKind::Query => "query",
            FieldKind::Cookie => "cookie",
            FieldKind::Header | FieldKind::RareHeader => "header",
            FieldKind::Form | FieldKind::FileName => "form",
            FieldKind::Json => "json",
            FieldKind::Xml => "xml",
        };
        let name = headers::lossy(&self.name[..self.name.len().min(MAX_NAME_LENGTH)]);
        write!(f, "{kind}.{}", &name[..name.floor_char_boundary(MAX_NAME_LENGTH)])
    }
}

/// Is called with each field and one of its values.
pub type Visitor<'a> = dyn FnMut(&Field<'_>, &[u8]) + 'a;

/// A name is the client's text too, and a value may itself be JSON.
fn visit_pair(kind: FieldKind, name: &[u8], value: &[u8], visit: &mut Visitor<'_>) {
    let field = Field { kind, name };
    visit(&field, name);
    if !value.is_empty() {
        visit(&field, value);
    }
    if json::starts_container(value) {
        json::each(value, |_, inner| visit(&field, inner));
    }
}

/// The names and values of a query or a URL-encoded form, still encoded. Pairs too short for an attack are left out.
fn pairs(encoded: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut start = 0;
    let ends = memchr::memchr_iter(b'&', encoded).chain([encoded.len()]);
    ends.map(move |end| &encoded[std::mem::replace(&mut start, end + 1)..end])
        .filter(|pair| pair.len() >= MIN_ATTACK_LENGTH)
        .map(|pair| {
            pair.iter().position(|byte| *byte == b'=').map_or((pair, &[][..]), |at| (&pair[..at], &pair[at + 1..]))
        })
}

pub fn in_head(facts: &Facts<'_>, visit: &mut Visitor<'_>) {
    let target = &facts.request.target;
    let path = Field { kind: FieldKind::Path, name: b"" };
    visit(&path, target.path().as_bytes());
    // A route hands the application one segment at a time.
    target.path().split('/').for_each(|segment| visit(&path, segment.as_bytes()));
    for (name, value) in pairs(target.raw_query().as_bytes()) {
        visit_pair(FieldKind::Query, &percent::decode_form(name), &percent::decode_form(value), visit);
    }
    for (name, value) in facts.head.headers.iter().filter(|(name, _)| *name != COOKIE) {
        let is_common = COMMON_HEADERS.contains(&name.as_str()) || name.as_str().starts_with("x-");
        let kind = if is_common { FieldKind::Header } else { FieldKind::RareHeader };
        visit(&Field { kind, name: name.as_ref() }, value.as_bytes());
    }
    for (name, value) in headers::cookies(&facts.header(&COOKIE)) {
        visit_pair(FieldKind::Cookie, name.as_bytes(), &percent::decode_form(value.as_bytes()), visit);
    }
}

/// `is_done` lets the visitor stop a form from being decoded any further.
pub fn in_body(section: &Section, is_done: &Cell<bool>, visit: &mut Visitor<'_>) {
    match section {
        Section::Document(document) => in_document(document, is_done, visit),
        Section::Part(part) => {
            for name in &part.names {
                visit_pair(
                    FieldKind::Form,
                    name.as_bytes(),
                    part.value.as_deref().unwrap_or_default().as_bytes(),
                    visit,
                );
            }
            let field =
                Field { kind: FieldKind::FileName, name: part.names.first().map_or(b"", |name| name.as_bytes()) };
            part.file_names.iter().for_each(|file_name| visit(&field, file_name.as_bytes()));
        }
    }
}

/// Applications often go by how a body looks and not by its type, so this goes by both.
fn in_document(Document { text, formats, is_sniffed }: &Document, is_done: &Cell<bool>, visit: &mut Visitor<'_>) {
    let (text, whole) = (text.as_bytes(), Field { kind: FieldKind::Body, name: b"" });
    let start = json::skip_blanks(text);
    let is_json = json::starts_container(text) || formats.json && start.starts_with(b"\"");
    let is_markup = start.starts_with(b"<");
    if formats.graphql {
        visit(&whole, text);
        json::each(text, |_, value| visit(&whole, value));
    } else if is_json {
        json::each(text, |name, value| visit(&Field { kind: FieldKind::Json, name }, value));
    } else if is_markup {
        // Markup that is not declared as XML may as well be HTML.
        visit(&Field { kind: if formats.xml { FieldKind::XmlDocument } else { FieldKind::Body }, name: b"" }, text);
        xml::each(text, |name, value| visit(&Field { kind: FieldKind::Xml, name }, value));
    } else if formats.json || formats.xml {
        visit(&whole, text);
    }
    if formats.form {
        // `curl -d` labels JSON as a form. Read as one, it has no real names, unless a field is hidden in a string.
        let is_only_a_form = !is_json && !is_markup && !is_sniffed;
        for (name, value) in
            pairs(text).take_while(|_| !is_done.get()).filter(|(name, _)| is_only_a_form || is_form_name(name))
        {
            visit_pair(FieldKind::Form, &percent::decode_form(name), &percent::decode_form(value), visit);
        }
    }
}
