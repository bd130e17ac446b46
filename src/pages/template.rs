//! A minimal template language, whose only construct is the placeholder `{{name}}`.

use super::TEXTS;
use crate::util::suggest;

const PLACEHOLDERS: [&str; 11] = [
    "content",
    "title",
    "logo",
    "style",
    "language",
    "dir_attribute",
    "page",
    "status",
    "reference_id",
    "client_ip",
    "time",
];

/// Splits a template into literal texts, each with the placeholder that follows it.
pub fn segments(mut rest: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    std::iter::from_fn(move || {
        let found = rest.split_once("{{").and_then(|(before, tail)| Some((before, tail.split_once("}}")?)));
        let (before, name, after) =
            found.map_or((rest, None, ""), |(before, (name, after))| (before, Some(name.trim()), after));
        (!std::mem::replace(&mut rest, after).is_empty()).then_some((before, name))
    })
}

/// Replaces each placeholder in one pass, so that a value is never read as a template.
pub fn fill(template: &str, mut value: impl FnMut(&str) -> String) -> String {
    segments(template).flat_map(|(text, name)| [text.to_owned(), name.map(&mut value).unwrap_or_default()]).collect()
}

/// Checks that an operator's template has only known placeholders, and `{{content}}` once.
pub fn check_template(template: &str) -> Result<(), String> {
    let known = || PLACEHOLDERS.into_iter().chain(TEXTS.map(|(key, _)| key));
    let names = || segments(template).filter_map(|(_, name)| name);
    if let Some(name) = names().find(|name| !known().any(|known| known == *name)) {
        return Err(format!("it has the unknown placeholder `{name}`; {}", suggest::advice(name, known())));
    }
    if names().filter(|name| *name == "content").count() != 1 {
        return Err("it must contain `{{content}}` exactly once, or visitors could not pass a challenge".into());
    }
    Ok(())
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
