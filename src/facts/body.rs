//! What rules see of a body: its start as text, and for a request, its fields.

mod coding;
mod decompressor;
mod fields;
mod format;
mod multipart;
mod reader;
mod text;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::headers;
pub use coding::{Coding, Decoder};
pub use fields::{BodyFields, FieldNeeds};
pub use text::is_labelled_wide;

/// The start of a request's or a response's body, decompressed and as text. It is what `request.body` and
/// `response.body` show.
#[derive(Debug, Default)]
pub struct Body {
    text: String,
    truncated: bool,
}

impl Body {
    /// `sent` is the start of the body as it travels, and all of it if `complete`.
    pub fn inspect(sent: &[u8], complete: bool, message_headers: &HeaderMap, limit: usize) -> Self {
        let content = text::decompress(sent, &headers::joined(message_headers, &CONTENT_ENCODING), limit);
        let text = text::decode(&content.bytes, &headers::joined(message_headers, &CONTENT_TYPE));
        Self { text, truncated: !complete || content.is_partial }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether there is content that `text` does not show.
    pub fn is_truncated(&self) -> bool {
        self.truncated
    }
}
