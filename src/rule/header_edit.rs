//! The `headers` action, which sets and removes headers.

use http::{HeaderName, HeaderValue};

use crate::document::{Fields, Node, Value};
use crate::facts::headers::same_cgi_name;
use crate::schema::read::parsed;
use crate::schema::{Context, Reader, Schema, any_text, list, section};

/// Changing one of these would change where a message ends or how it is read.
const FRAMING_HEADERS: [&str; 7] =
    ["content-length", "transfer-encoding", "content-encoding", "content-range", "connection", "upgrade", "expect"];

section! {
    /// The headers that one `headers` action sets and removes. A name to set keeps its case, as HTTP/1 does.
    #[derive(Clone, Debug)]
    pub struct HeaderEdit {
        /// The headers to set, as names and values.
        pub set: Vec<(String, HeaderValue)> = Reader::new(Schema::Map(any_text().into()), read_values).or_default(),
        /// The names of the headers to remove.
        pub remove: Vec<HeaderName> = parsed(editable).list().in_api(list(any_text(), 0, 100)).or_default(),
    }
}

impl HeaderEdit {
    /// Whether this edit sets or removes the header, under that name or one that a server may merge with it.
    pub fn replaces(&self, name: &[u8]) -> bool {
        // A rule may name `Content_Length`, and that must not take `Content-Length` with it.
        if FRAMING_HEADERS.iter().any(|framing| framing.as_bytes().eq_ignore_ascii_case(name)) {
            return false;
        }
        let mut edited =
            self.set.iter().map(|(name, _)| name.as_str()).chain(self.remove.iter().map(HeaderName::as_str));
        edited.any(|edited| same_cgi_name(edited.as_bytes(), name))
    }

    pub(super) fn check(self, fields: &Fields<'_>, cx: &mut Context<'_>) -> Option<Self> {
        let is_empty =
            |node: &Node| node.one_or_many().is_empty() || matches!(&node.value, Value::Map(map) if map.is_empty());
        if fields.present().all(|entry| is_empty(&entry.node)) {
            return cx.problems.refuse(fields.location, "`headers` needs something to `set` or to `remove`");
        }
        Some(self)
    }
}

fn read_values(map: &Node, cx: &mut Context<'_>) -> Option<Vec<(String, HeaderValue)>> {
    let values = map.entries(cx.problems)?.iter().filter_map(|entry| {
        let name = editable(&entry.key).map_or_else(|message| cx.problems.refuse(&entry.location, message), Some);
        let value = entry.node.parse(cx.problems, |value| {
            HeaderValue::from_bytes(value.trim().as_bytes())
                .map_err(|_| "a header value must be a single line without control characters".into())
        });
        name.and(value).map(|value| (entry.key.clone(), value))
    });
    Some(values.collect())
}

fn editable(name: &str) -> Result<HeaderName, String> {
    match HeaderName::try_from(name) {
        Ok(header) if !FRAMING_HEADERS.contains(&header.as_str()) => Ok(header),
        Ok(_) => Err(format!("`{name}` cannot be edited, because it controls the framing of the HTTP message")),
        Err(_) => Err(format!("`{name}` is not a valid header name")),
    }
}
