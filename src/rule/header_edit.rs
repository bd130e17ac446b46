//! The `headers` action, which sets and removes headers.

use http::{HeaderName, HeaderValue};

use crate::document::{Location, Node, Problems};
use crate::facts::headers::same_cgi_name;

/// Changing one of these would change where a message ends or how it is read.
const FRAMING_HEADERS: [&str; 7] =
    ["content-length", "transfer-encoding", "content-encoding", "content-range", "connection", "upgrade", "expect"];

/// The headers that one `headers` action sets and removes.
#[derive(Clone, Debug)]
pub struct HeaderEdit {
    /// Each name is kept as it was written, because HTTP/1 preserves its case.
    pub set: Vec<(String, HeaderValue)>,
    pub remove: Vec<HeaderName>,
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

    pub fn read(options: &Node, problems: &mut Problems) -> Option<Self> {
        let fields = options.fields(&["set", "remove"], problems)?;
        let entries = fields.get("set").map_or(Some(&[][..]), |set| set.entries(problems));
        let set: Vec<_> = (entries.unwrap_or_default().iter())
            .map(|entry| {
                let name = editable(&entry.key, &entry.location, problems);
                let value = entry.node.parse(problems, |value| {
                    HeaderValue::from_bytes(value.trim().as_bytes())
                        .map_err(|_| "a header value must be a single line without control characters".into())
                });
                name.and(value).map(|value| (entry.key.clone(), value))
            })
            .collect();
        let remove = fields.get("remove").map_or(Some(Vec::new()), |names| {
            names.each(problems, |name, problems| editable(name.text(problems)?, &name.location, problems))
        });
        let edit = Self { set: entries.and(set.into_iter().collect())?, remove: remove? };
        if edit.set.is_empty() && edit.remove.is_empty() {
            return problems.refuse(&options.location, "`headers` needs something to `set` or to `remove`");
        }
        Some(edit)
    }
}

fn editable(name: &str, location: &Location, problems: &mut Problems) -> Option<HeaderName> {
    match HeaderName::try_from(name) {
        Ok(header) if !FRAMING_HEADERS.contains(&header.as_str()) => Some(header),
        Ok(_) => problems.refuse(
            location,
            format!("`{name}` cannot be edited, because it controls the framing of the HTTP message"),
        ),
        Err(_) => problems.refuse(location, format!("`{name}` is not a valid header name")),
    }
}
