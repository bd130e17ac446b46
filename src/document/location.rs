//! Positions in a source text, for pointing at a mistake.

use std::ops::Range;
use std::sync::Arc;

/// A document's text, and the name by which messages refer to it.
#[derive(Debug)]
pub struct Source {
    pub name: String,
    pub text: String,
}

impl Source {
    pub fn new(name: impl Into<String>, text: impl Into<String>) -> Arc<Self> {
        Arc::new(Self { name: name.into(), text: text.into() })
    }
}

/// A range of bytes in a [`Source`].
#[derive(Clone, Debug)]
pub struct Location {
    pub source: Arc<Source>,
    pub span: Range<usize>,
}

impl Location {
    pub fn new(source: &Arc<Source>, span: Range<usize>) -> Self {
        Self { source: source.clone(), span }
    }

    /// The location of a value that no document has.
    pub fn nowhere() -> Self {
        Self::new(&Source::new("", ""), 0..0)
    }

    pub fn line(&self) -> usize {
        let text = self.source.text.as_bytes();
        1 + memchr::memchr_iter(b'\n', &text[..self.span.start.min(text.len())]).count()
    }

    /// Narrows the location of the scalar `value` to the bytes `part` of that value. Quoting and line folding only add
    /// characters, so the value and its source can be walked in step.
    pub fn within(&self, value: &str, part: Range<usize>) -> Self {
        let written = self.source.text.get(self.span.start..).unwrap_or_default();
        let (mut start, mut end) = (None, 0);
        for (in_value, in_source) in align(value, written) {
            if in_value >= part.start {
                start.get_or_insert(in_source.start);
            }
            if in_value >= part.end {
                break;
            }
            end = in_source.end;
        }
        let start = start.unwrap_or(end);
        Self::new(&self.source, self.span.start + start..self.span.start + end.max(start))
    }
}

/// Pairs the offset of each non-whitespace character of `value` with its span in `written`.
pub(super) fn align<'a>(value: &'a str, written: &'a str) -> impl Iterator<Item = (usize, Range<usize>)> + 'a {
    const MAX_GAP: usize = 200;
    let mut at = 0;
    value.char_indices().filter(|(_, c)| !c.is_whitespace()).map_while(move |(offset, wanted)| {
        let (gap, width) = written[at..].char_indices().take(MAX_GAP).find_map(|(gap, c)| {
            let escaped = || {
                let code = written[at + gap..].strip_prefix("\\u")?.get(..4)?;
                (u32::from_str_radix(code, 16) == Ok(wanted.into())).then_some((gap, 6))
            };
            escaped().or((c == wanted).then_some((gap, c.len_utf8())))
        })?;
        at += gap + width;
        Some((offset, at - width..at))
    })
}
