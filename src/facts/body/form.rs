//! The named values of a request: query, form fields and uploaded files.

use super::multipart;
use crate::facts::MultiMap;
use crate::facts::target::decode_form;

#[derive(Debug, Default)]
pub struct Form {
    pub args: MultiMap,
    /// Lower case, without the dot; empty for a file that has none.
    pub upload_extensions: Vec<String>,
    /// Lower case, without parameters.
    pub upload_content_types: Vec<String>,
    /// The field, and the name that it gives its file.
    pub upload_names: Vec<(String, String)>,
}

impl Form {
    pub fn parse(query: &str, content_type: &str, body: &str) -> Self {
        let mut form = Self::default();
        form.add_pairs(query);
        // A repeated Content-Type can name both kinds, and origins differ on which
        // counts. Some also read a body without a type as a form.
        let kind = content_type.to_ascii_lowercase();
        if kind.is_empty() || kind.contains("x-www-form-urlencoded") {
            form.add_pairs(body);
        }
        if kind.contains("multipart/") {
            multipart::read(content_type, body, &mut form);
        }
        form
    }

    fn add_pairs(&mut self, encoded: &str) {
        for pair in encoded.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            self.add(decode_form(name), decode_form(value));
        }
    }

    pub(super) fn add(&mut self, name: String, value: String) {
        self.args.entry(name).or_default().push(value);
    }
}
