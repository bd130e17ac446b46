//! What rules see of a body: its start as text, and for a request, its fields.

mod coding;
mod decompressor;
mod fields;
mod format;
mod multipart;
mod reader;
mod text;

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
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether there is content that `text` does not show.
    pub fn is_truncated(&self) -> bool {
        self.truncated
    }
}
