//! Finds script that needs no markup: a URL for a link, or a way out of a string in the page's own script.

use std::sync::LazyLock;

use memchr::memmem::Finder;
use regex::bytes::Regex;

use super::Reason;
use super::budget::Budget;
use super::patterns::compile;

const FUNCTIONS: [&[u8]; 6] = [b"alert", b"confirm", b"prompt", b"eval", b"fetch", b"import"];
const PROPERTIES: [&[u8]; 3] = [b"cookie", b"location", b"write"];

/// Whether the whole value is a URL that runs script. "JavaScript: the good parts" is not.
pub fn find_url(value: &[u8], budget: &mut Budget) -> Option<Reason> {
    static URL: LazyLock<Regex> = LazyLock::new(|| {
        compile(
            r"^[\x00-\x20]* (?: (?:j\s*a\s*v\s*a|v\s*b) \s*s\s*c\s*r\s*i\s*p\s*t\s*: (?:\S|\s*[\w.]+\s*[(`=]) | data:\s*text/html )",
        )
    });
    value.iter().find(|byte| **byte > b' ').filter(|first| b"jvd".contains(&first.to_ascii_lowercase()))?;
    budget.spend(2);
    URL.is_match(value).then_some("URL that runs script")
}

/// Whether the value closes a string and then calls something, as in `';alert(1)//`.
pub fn find_string_escape(value: &[u8], budget: &mut Budget) -> Option<Reason> {
    static DOCUMENT: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new("document."));
    let calls =
        |at: usize| FUNCTIONS.iter().find_map(|name| value[..at].strip_suffix(*name)).is_some_and(closes_string);
    let reads = |at: usize| {
        PROPERTIES.iter().any(|name| value[at + DOCUMENT.needle().len()..].starts_with(name))
            && closes_string(&value[..at])
    };
    let escapes = budget.limit(memchr::memchr2_iter(b'(', b'`', value)).any(calls)
        || budget.limit(DOCUMENT.find_iter(value)).any(reads);
    escapes.then_some("script after a closed string")
}

/// Whether the text ends with a quote, any closing brackets, and an operator.
fn closes_string(text: &[u8]) -> bool {
    let without =
        |text: &[u8], set: &[u8]| text.len() - text.iter().rev().take_while(|byte| set.contains(byte)).count();
    let text = text.trim_ascii_end();
    let operator = without(text, b";+*/|&^,-");
    let end = without(&text[..operator], b")}] \t\r\n");
    operator < text.len() && text[..end].last().is_some_and(|quote| b"\"'`".contains(quote))
}

#[cfg(test)]
mod tests {
    use crate::inspection::{Attack, assert_detects};

    #[test]
    fn script_is_told_from_prose() {
        let hostile = ["javascript:alert(1)", "java\tscript:alert(1)", "';alert(1)//"];
        assert_detects(Attack::Xss, &hostile, &["JavaScript: a first course", "it's an alert (red)"]);
    }
}
