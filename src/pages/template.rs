//! `{{name}}` in a page, and nothing more.

use super::TEXTS;
use crate::suggest;

const PLACEHOLDERS: [&str; 10] =
    ["content", "title", "logo", "style", "language", "page", "status", "reference_id", "client_ip", "time"];

/// Replaces each placeholder in one pass, so that a value is never read as a template.
pub fn fill(template: &str, mut value: impl FnMut(&str) -> String) -> String {
    let mut page = String::with_capacity(template.len() + 2048);
    let mut rest = template;
    while let Some((before, (name, after))) =
        rest.split_once("{{").and_then(|(before, tail)| Some((before, tail.split_once("}}")?)))
    {
        page.extend([before, &value(name.trim())]);
        rest = after;
    }
    page + rest
}

pub fn check_template(template: &str) -> Result<(), String> {
    let known = || PLACEHOLDERS.into_iter().chain(TEXTS.map(|(key, _)| key));
    let (mut unknown, mut contents) = (None, 0);
    fill(template, |name| {
        contents += usize::from(name == "content");
        if !known().any(|known| known == name) {
            unknown.get_or_insert_with(|| {
                format!("it has the unknown placeholder `{name}`; {}", suggest::advice(name, known()))
            });
        }
        String::new()
    });
    unknown
        .or((contents != 1).then(|| "it must have `{{content}}` once, or no challenge could be passed".into()))
        .map_or(Ok(()), Err)
}

pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\'' => escaped.push_str("&#39;"),
            c => escaped.push(c),
        }
    }
    escaped
}
