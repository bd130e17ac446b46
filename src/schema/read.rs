//! The readers of the common types of value.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use super::{Reader, Schema, any_text};
use crate::document::Node;
use crate::util::size::{parse_size, size_name};
use crate::util::time::format_duration;

/// A scalar that `parse` reads. Its error is the whole message.
pub fn parsed<T: 'static>(parse: impl Fn(&str) -> Result<T, String> + Send + Sync + 'static) -> Reader<T> {
    Reader::new(any_text(), move |node, cx| node.parse(cx.problems, &parse))
}

/// A scalar that its type can parse. `what` names the type in the error, as in "a host name".
pub fn typed<T: FromStr + 'static>(what: &'static str) -> Reader<T> {
    parsed(move |text| text.trim().parse().map_err(|_| format!("`{text}` is not {what}")))
}

pub fn string() -> Reader<String> {
    parsed(|text| Ok(text.to_owned()))
}

pub fn boolean() -> Reader<bool> {
    Reader::new(Schema::Boolean, |node, cx| node.boolean(cx.problems))
}

pub fn integer<T>(range: RangeInclusive<T>) -> Reader<T>
where
    T: Copy + FromStr + PartialOrd + Display + TryInto<i64> + Send + Sync + 'static,
{
    let bound = |bound: &T| (*bound).try_into().unwrap_or(i64::MAX);
    let schema = super::integer(bound(range.start()), bound(range.end()));
    Reader::new(schema, move |node, cx| node.integer(range.clone(), cx.problems))
}

/// One of these names, in any case.
pub fn one_of<T: Copy + Send + Sync + 'static>(choices: impl IntoIterator<Item = (&'static str, T)>) -> Reader<T> {
    let choices = Vec::from_iter(choices);
    let schema = super::choice(choices.iter().map(|(name, _)| *name));
    Reader::new(schema, move |node, cx| node.choice(&choices, cx.problems))
}

pub fn duration() -> Reader<Duration> {
    Reader::new(Schema::Reference("duration"), |node, cx| node.duration(cx.problems))
}

pub fn duration_from(min: Duration) -> Reader<Duration> {
    duration().ensure(move |duration| *duration >= min, format!("must be at least {}", format_duration(min)))
}

/// A number of bytes.
pub fn size(range: RangeInclusive<usize>) -> Reader<usize> {
    let complaint = format!("must be from {} to {}", size_name(*range.start() as u64), size_name(*range.end() as u64));
    let size = Reader::new(Schema::Reference("size"), |node, cx| node.parse(cx.problems, parse_size));
    size.ensure(move |size| range.contains(size), complaint)
}

pub fn web_url() -> Reader<String> {
    parsed(|text| match text.trim().parse::<http::Uri>() {
        Ok(url) if matches!(url.scheme_str(), Some("http" | "https")) => Ok(text.trim().to_owned()),
        _ => Err(format!("`{text}` is not an http:// or https:// URL")),
    })
}

/// A scalar that the caller goes on to read, because that takes other settings.
pub fn node() -> Reader<Node> {
    Reader::new(any_text(), |node, _| Some(node.clone()))
}
