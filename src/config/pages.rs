//! Reads `pages:`, which replaces the text, logo or template of celwall's own pages.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::document::Node;
use crate::pages::{self, Pages, TEXTS};
use crate::schema::read::string;
use crate::schema::{Context, Key, Reader, Schema, any_text, open, optional, section};

/// The logo and the template must be small, because they are sent to every blocked request of a flood.
const MAX_FILE_SIZE: u64 = 64 << 10;
const IMAGE_TYPES: [(&str, &str); 6] =
    [("svg", "svg+xml"), ("png", "png"), ("jpg", "jpeg"), ("jpeg", "jpeg"), ("gif", "gif"), ("webp", "webp")];

section! {
    pub struct PagesKeys {
        /// Shows every page in this language, such as de.
        language: Option<String> = string(),
        /// An image file.
        logo: Option<Arc<str>> = Reader::new(any_text(), logo),
        /// An HTML file.
        template: Option<Arc<str>> = Reader::new(any_text(), template),
        /// The texts to replace, by key.
        text: Vec<(String, String)> = texts().or_default(),
    }
}

impl PagesKeys {
    pub fn applied_to(self, inherited: &Pages) -> Arc<Pages> {
        let mut pages = inherited.clone();
        pages.language = self.language.or(pages.language);
        pages.logo = self.logo.or(pages.logo);
        pages.template = self.template.or(pages.template);
        pages.texts.extend(self.text);
        pages.into()
    }
}

fn texts() -> Reader<Vec<(String, String)>> {
    let keys = TEXTS.map(|(key, english)| optional(key, any_text()).about(english));
    Reader::new(Schema::Object(keys.to_vec()), move |node, cx| {
        let fields = open(node, &keys, cx.problems)?;
        Some(
            keys.iter()
                .filter_map(|key| Some((key.name.into(), Key::from(string()).read(key.name, &fields, cx)?)))
                .collect(),
        )
    })
}

fn template(name: &Node, cx: &mut Context<'_>) -> Option<Arc<str>> {
    let path = cx.path(name)?;
    let source = cx.files.text(&path, MAX_FILE_SIZE, Some(&name.location), cx.problems)?;
    match pages::check_template(&source.text) {
        Ok(()) => Some(source.text.as_str().into()),
        Err(reason) => cx.problems.refuse(&name.location, format!("cannot use {}: {reason}", source.name)),
    }
}

/// Reads an image file into a `data:` URL.
fn logo(name: &Node, cx: &mut Context<'_>) -> Option<Arc<str>> {
    let path = cx.path(name)?;
    let is_named =
        |(extension, _): &&(&str, &str)| path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension));
    let Some((_, kind)) = IMAGE_TYPES.iter().find(is_named) else {
        let message = "the logo must be an SVG, PNG, JPEG, GIF or WebP file with the matching extension";
        return cx.problems.refuse(&name.location, message);
    };
    Some(format!("data:image/{kind};base64,{}", BASE64_STANDARD.encode(cx.bytes(name, MAX_FILE_SIZE)?)).into())
}
