//! Every value in a request that an application might use, decoded, with the name of its field.

use std::fmt;

use http::header::{CONTENT_TYPE, COOKIE};
use serde::de::IgnoredAny;

use super::{json, xml};
use crate::facts::body::Form;
use crate::facts::target::decode_form;
use crate::facts::{Facts, headers};

/// A field's name is cut here, so that an event stays short and a hit stays cheap.
pub const MAX_NAME_LENGTH: usize = 200;
/// Those that applications log or act on, besides every `X-` header.
const COMMON_HEADERS: [&str; 8] =
    ["user-agent", "referer", "origin", "content-type", "forwarded", "from", "client-ip", "true-client-ip"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Path,
    Query,
    Cookie,
    Header,
    /// Its syntax is too close to SQL's and a shell's, as in `Accept: */*; q=0.8`.
    RareHeader,
    Form,
    Json,
    Xml,
    /// A whole one, whose values are looked at apart.
    XmlDocument,
    Body,
}

pub struct Field<'a> {
    pub place: Place,
    pub name: &'a str,
}

impl fmt::Display for Field<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.place {
            Place::Path => return f.write_str("path"),
            Place::Body | Place::XmlDocument => return f.write_str("body"),
            Place::Query => "query",
            Place::Cookie => "cookie",
            Place::Header | Place::RareHeader => "header",
            Place::Form => "form",
            Place::Json => "json",
            Place::Xml => "xml",
        };
        write!(f, "{kind}.{}", &self.name[..self.name.floor_char_boundary(MAX_NAME_LENGTH)])
    }
}

type Visitor<'a> = dyn FnMut(&Field<'_>, &str) + 'a;

/// A name is the client's text too, and a value may itself be JSON.
fn pair(place: Place, name: &str, value: &str, visit: &mut Visitor<'_>) {
    let field = Field { place, name };
    visit(&field, name);
    visit(&field, value);
    if json::is_likely(value) {
        json::each(value, |_, inner| visit(&field, inner));
    }
}

fn decoded(text: &str) -> std::borrow::Cow<'_, str> {
    if text.contains(['%', '+']) { decode_form(text).into() } else { text.into() }
}

pub fn each(facts: &Facts<'_>, visit: &mut Visitor<'_>) {
    let target = &facts.request.target;
    let path = Field { place: Place::Path, name: "" };
    visit(&path, target.path());
    // A route hands the application one segment at a time.
    target.path().split('/').for_each(|segment| visit(&path, segment));
    for item in target.raw_query().split('&') {
        let (name, value) = item.split_once('=').unwrap_or((item, ""));
        pair(Place::Query, &decoded(name), &decoded(value), visit);
    }
    for (name, value) in facts.head.headers.iter().filter(|(name, _)| *name != COOKIE) {
        let (name, value) = (name.as_str(), headers::lossy(value.as_bytes()));
        let is_common = COMMON_HEADERS.contains(&name) || name.starts_with("x-");
        visit(&Field { place: if is_common { Place::Header } else { Place::RareHeader }, name }, &value);
    }
    for (name, value) in headers::cookies(&facts.header(&COOKIE)) {
        pair(Place::Cookie, name, &decoded(value), visit);
    }
    if let Some(body) = facts.request.body.as_ref().filter(|body| !body.text().is_empty()) {
        in_body(body.text(), &facts.header(&CONTENT_TYPE), visit);
    }
}

/// Applications often go by how a body looks and not by its label, so this goes by both.
fn in_body(text: &str, content_type: &str, visit: &mut Visitor<'_>) {
    let (form, kind) = (Form::parse("", content_type, text), content_type.to_ascii_lowercase());
    let start = text.trim_start_matches(json::is_blank);
    let (is_json, is_markup) =
        (json::is_likely(text) || kind.contains("json") && start.starts_with('"'), start.starts_with('<'));
    // `fetch` and `sendBeacon` label JSON as plain text.
    let is_well_formed = || kind.starts_with("text/plain") && serde_json::from_str::<IgnoredAny>(text).is_ok();
    let is_parsed = is_json && (kind.contains("json") || is_well_formed()) || is_markup && kind.contains("xml");
    if !is_parsed && ["text/", "json", "xml", "graphql"].iter().any(|textual| kind.contains(textual)) {
        visit(&Field { place: Place::Body, name: "" }, text);
    }
    if is_json {
        json::each(text, |name, value| visit(&Field { place: Place::Json, name }, value));
    }
    if is_markup {
        visit(&Field { place: Place::XmlDocument, name: "" }, text);
        xml::each(text, |name, value| visit(&Field { place: Place::Xml, name }, value));
    }
    for (name, values) in &form.args {
        values.iter().for_each(|value| pair(Place::Form, name, value, visit));
    }
    form.upload_names.iter().for_each(|(name, file)| visit(&Field { place: Place::Form, name }, file));
}

/// Where a walk through a nested document is, as `a.b.c`.
#[derive(Default)]
pub struct Trail {
    name: String,
    /// The length of the name outside each open level.
    lengths: Vec<usize>,
}

impl Trail {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn enter(&mut self) {
        self.lengths.push(self.name.len());
    }

    /// Names the member of the innermost level that comes next.
    pub fn step(&mut self, key: &str) {
        self.name.truncate(self.lengths.last().copied().unwrap_or(0));
        if (1..MAX_NAME_LENGTH).contains(&self.name.len()) {
            self.name.push('.');
        }
        self.name.push_str(&key[..key.floor_char_boundary(MAX_NAME_LENGTH.saturating_sub(self.name.len()))]);
    }

    pub fn leave(&mut self) {
        self.name.truncate(self.lengths.pop().unwrap_or(0));
    }
}
