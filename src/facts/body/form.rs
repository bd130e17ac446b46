//! The named values of a request, as `request.args` and the `upload_file_` members show them.

use super::fields::{BodyFields, Section};
use crate::facts::MultiMap;
use crate::facts::target::decode_form;

/// The query's parameters, a form's fields and the uploaded files.
#[derive(Debug, Default)]
pub struct Form {
    pub args: MultiMap,
    /// In lower case and without the dot. A file that has no extension gives an empty one.
    pub upload_extensions: Vec<String>,
    /// In lower case and without parameters.
    pub upload_content_types: Vec<String>,
}

impl Form {
    /// `body` is the start of the body as text, and `fields` has its multipart parts.
    pub fn parse(query: &str, content_type: &str, body: &str, fields: &BodyFields) -> Self {
        let mut form = Self::default();
        form.add_pairs(query);
        // A repeated Content-Type can name both kinds, and origins differ on which counts. Some also read a body
        // without a type as a form.
        let kind = content_type.to_ascii_lowercase();
        if kind.is_empty() || kind.contains("x-www-form-urlencoded") {
            form.add_pairs(body);
        }
        for section in fields.sections() {
            let Section::Part(part) = section else { continue };
            if let Some(value) = &part.value {
                part.names.iter().for_each(|name| form.add(name.clone(), value.clone()));
            }
            form.upload_extensions.extend(part.extensions());
            form.upload_content_types.extend(part.upload_types.iter().cloned());
        }
        form
    }

    fn add_pairs(&mut self, encoded: &str) {
        for pair in encoded.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            self.add(decode_form(name), decode_form(value));
        }
    }

    fn add(&mut self, name: String, value: String) {
        self.args.entry(name).or_default().push(value);
    }
}
