//! Reads a domain's `api:`, which says where its API is.

use crate::facts::paths::api_prefix;
use crate::schema::read::{boolean, parsed};
use crate::schema::{list, section, text};

section! {
    pub struct ApiKeys {
        /// Whether the whole domain is an API.
        pub is_api: bool = boolean().default(false),
        /// The path prefixes of the API.
        pub api_urls: Vec<String> = parsed(path_only).list().in_api(list(text(1, 1024), 0, 100)).or_default(),
    }
}

/// The API takes a URL, because Terraform's examples have them. In a file its host would be ignored unnoticed.
fn path_only(text: &str) -> Result<String, String> {
    if text.contains("://") { Err(not_a_path(text)) } else { api_url(text) }
}

fn not_a_path(text: &str) -> String {
    format!("`{text}` is not a path prefix, such as api/")
}

/// Checks an entry of `api_urls`.
pub fn api_url(text: &str) -> Result<String, String> {
    let prefix = api_prefix(text);
    if !prefix.contains(char::is_alphanumeric) {
        return Err(format!("`{text}` would match the whole domain; if you want that, write `is_api: true`"));
    }
    if prefix.contains(['*', '?', '#', '^', '\\', '|']) || prefix.contains("://") {
        return Err(not_a_path(text));
    }
    Ok(text.to_owned())
}
