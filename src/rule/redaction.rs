//! The `redact` action, which searches and replaces in a response body as it streams.

use regex_automata::Input;
use regex_automata::meta::Regex;
use regex_syntax::hir::{Hir, HirKind, Look, Repetition};

use crate::document::Node;
use crate::expr::linear_syntax;
use crate::schema::read::{node, string};
use crate::schema::{Reader, Section, section, text};

/// A match of up to this length is found however the body is split into chunks.
pub const MAX_MATCH_LENGTH: usize = 4096;
const MAX_REPLACEMENT_LENGTH: usize = 256;
/// How many bytes that were already sent are kept, so that `\b` and `^` can see the previous character.
const CONTEXT_LENGTH: usize = 4;

/// A compiled `redact` action: a regex, and the text that replaces its matches.
#[derive(Clone, Debug)]
pub struct Redaction {
    pattern: Regex,
    /// Matches where the text ends in the middle of what could become a match.
    partial_match: Regex,
    replacement: String,
}

section! {
    struct RedactKeys {
        /// The regex to search for.
        pattern: Option<Node> = node().in_api(text(1, 16 << 10)).map(Some).required(),
        /// The text that replaces each match, by default `[redacted]`.
        with: Option<String> = string()
            .ensure(|with| with.len() <= MAX_REPLACEMENT_LENGTH, format!("is longer than {MAX_REPLACEMENT_LENGTH} bytes"))
            .in_api(text(0, MAX_REPLACEMENT_LENGTH)),
    }
}

impl Redaction {
    pub(super) fn reader() -> Reader<Self> {
        RedactKeys::reader_with(|keys, _, cx| {
            keys.pattern?.parse(cx.problems, |pattern| Self::new(pattern, keys.with.unwrap_or("[redacted]".into())))
        })
    }

    fn new(pattern: &str, replacement: String) -> Result<Self, String> {
        let tree = regex_syntax::parse(&linear_syntax(pattern)).map_err(|error| match error {
            regex_syntax::Error::Parse(error) => format!("invalid regex: {}", error.kind()),
            regex_syntax::Error::Translate(error) => format!("invalid regex: {}", error.kind()),
            _ => "invalid regex".to_owned(),
        })?;
        match tree.properties().minimum_len() {
            Some(0) => return Err("the pattern matches the empty string, so it would match everywhere".into()),
            Some(length) if length > MAX_MATCH_LENGTH => {
                return Err(format!("every match of the pattern is longer than {MAX_MATCH_LENGTH} bytes"));
            }
            _ => {}
        }
        let build = |tree: &Hir| {
            let regex = Regex::builder().configure(Regex::config().utf8_empty(false)).build_from_hir(tree);
            regex.map_err(|error| format!("the regex is too large: {error}"))
        };
        let partial_match = Hir::concat(vec![allow_truncation(&tree), Hir::look(Look::End)]);
        Ok(Self { pattern: build(&tree)?, partial_match: build(&partial_match)?, replacement })
    }
}

/// Rewrites a pattern so that the end of the text can match in place of any of its parts.
fn allow_truncation(tree: &Hir) -> Hir {
    let or_end = |part| Hir::alternation(vec![part, Hir::look(Look::End)]);
    match tree.kind() {
        HirKind::Literal(literal) => Hir::concat(literal.0.iter().map(|&byte| or_end(Hir::literal([byte]))).collect()),
        HirKind::Empty | HirKind::Class(_) | HirKind::Look(_) => or_end(tree.clone()),
        HirKind::Repetition(repetition) => {
            Hir::repetition(Repetition { sub: allow_truncation(&repetition.sub).into(), ..*repetition })
        }
        HirKind::Capture(capture) => allow_truncation(&capture.sub),
        HirKind::Concat(parts) => Hir::concat(parts.iter().map(allow_truncation).collect()),
        HirKind::Alternation(choices) => Hir::alternation(choices.iter().map(allow_truncation).collect()),
    }
}

/// Applies one [`Redaction`] to one body, chunk by chunk. It buffers only what may yet become a match.
pub struct Redactor<'a> {
    redaction: &'a Redaction,
    buffer: Vec<u8>,
    /// How much of the buffer is context that has been sent.
    sent: usize,
}

impl<'a> Redactor<'a> {
    pub fn new(redaction: &'a Redaction) -> Self {
        Self { redaction, buffer: Vec::new(), sent: 0 }
    }

    /// Takes the next chunk of the body, and gives the bytes that are now safe to send.
    pub fn push(&mut self, chunk: &[u8], is_last: bool) -> Vec<u8> {
        self.buffer.extend_from_slice(chunk);
        let Redaction { pattern, partial_match, replacement } = self.redaction;
        let end = if is_last { self.buffer.len() } else { whole_characters(&self.buffer).max(self.sent) };
        let text = &self.buffer[..end];
        let partial_match_start = |from: usize| {
            let tail = Input::new(text).range(from.max(end.saturating_sub(MAX_MATCH_LENGTH))..);
            if is_last { end } else { partial_match.find(tail).map_or(end, |found| found.start()) }
        };

        let (mut out, mut at) = (Vec::with_capacity(end), self.sent);
        let mut flush_end = partial_match_start(at);
        while let Some(found) = pattern.find(Input::new(text).range(at..)).filter(|found| found.start() < flush_end) {
            out.extend_from_slice(&text[at..found.start()]);
            out.extend_from_slice(replacement.as_bytes());
            at = found.end();
            if at > flush_end {
                flush_end = partial_match_start(at);
            }
        }
        out.extend_from_slice(&text[at..flush_end]);
        self.sent = flush_end.min(CONTEXT_LENGTH);
        self.buffer.drain(..flush_end - self.sent);
        out
    }
}

/// The length of `bytes` without a last character that is cut in two.
fn whole_characters(bytes: &[u8]) -> usize {
    let mut tail = bytes.iter().rev().take(3).zip(1..);
    match tail.find(|(byte, _)| byte.leading_ones() != 1) {
        Some((lead, present)) if lead.leading_ones() as usize > present => bytes.len() - present,
        _ => bytes.len(),
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_result_does_not_depend_on_where_the_stream_is_cut() {
        let patterns =
            [r"\b\d{3}\b", "abc|ab|b", "a+", "é+a", "^a", "(?m)c$", "a.*?c", "(ab){2,}", r"(?i)É\s+1", "a[^b]{2}"];
        let mut random = StdRng::seed_from_u64(3);
        for pattern in patterns {
            let redaction = Redaction::new(pattern, "#".into()).unwrap();
            let whole = regex::Regex::new(&linear_syntax(pattern)).unwrap();
            for _ in 0..300 {
                let text: String = (0..40)
                    .map(|_| *["a", "b", "c", "ab", "1", "23", " ", "é", "\n"].choose(&mut random).unwrap())
                    .collect();
                let (mut redactor, mut out, mut rest) = (Redactor::new(&redaction), Vec::new(), text.as_bytes());
                while !rest.is_empty() {
                    let chunk = rest.split_off(..random.random_range(0..5).min(rest.len())).unwrap();
                    out.extend(redactor.push(chunk, false));
                }
                out.extend(redactor.push(b"", true));
                assert_eq!(String::from_utf8(out).unwrap(), whole.replace_all(&text, "#"), "{pattern} in {text:?}");
            }
        }
    }

    #[test]
    fn only_a_possible_match_is_held_back() {
        let redaction = Redaction::new("secret-[0-9]+", "#".into()).unwrap();
        let mut redactor = Redactor::new(&redaction);
        assert_eq!(redactor.push(b"data: secret-1\n\n", false), b"data: #\n\n");
        assert_eq!(redactor.push(b"data: secr", false), b"data: ");
    }
}
