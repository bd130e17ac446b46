//! Finds values that make an application read a file, or include a script from another server.

use std::sync::LazyLock;

use memchr::memmem::Finder;
use regex::bytes::Regex;

use super::Reason;
use super::budget::Budget;
use super::patterns::compile;

const TRAVERSAL: Reason = "path that leaves its folder";
/// How much of what follows `../` is searched for a system file's name.
const TARGET_WINDOW: usize = 32;

fn is_slash(byte: &u8) -> bool {
    matches!(byte, b'/' | b'\\')
}

/// Whether the byte ends a path that stands in code or in a sentence.
fn is_delimiter(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || b"\"'`()<>".contains(byte)
}

/// Finds `..` in a value that is itself a path. A relative path inside a line of code, such as
/// `open("../data/a.csv")`, is not one that the application will open, unless it leads to a system file.
pub fn find_traversal(value: &[u8], budget: &mut Budget) -> Option<Reason> {
    static DOTS: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(".."));
    static SYSTEM_FILE: LazyLock<Regex> = LazyLock::new(|| {
        compile(
            r"^[/\\]+ (?: etc[/\\]+(?:passwd|shadow) | proc/self/ | boot\.ini | win(?:dows|nt)[/\\]+(?:win\.ini|system32) | web-inf/ )",
        )
    });
    let mut dots = DOTS.find_iter(value).peekable();
    dots.peek()?;
    budget.spend(value.len() / 8);
    // What an application opens runs to the end of the value, or to a NUL that cuts off its own suffix.
    let path = value[..memchr::memchr(0, value).unwrap_or(value.len())].trim_ascii_end();
    let first_word_end = path.iter().position(is_delimiter).unwrap_or(path.len());
    let last_word = path.iter().rposition(is_delimiter).map_or(0, |at| at + 1);
    let is_one_line = !path.contains(&b'\n');
    let is_command = path[first_word_end..].starts_with(b" -") || !is_one_line;
    for at in dots {
        budget.spend(2);
        let rest = match &value[at + 2..] {
            [b'.', b'.', rest @ ..] | [b';', rest @ ..] | rest => rest,
        };
        if !rest.first().is_some_and(is_slash) || at > 0 && !is_slash(&value[at - 1]) {
            continue;
        }
        // In `cp a ../../b`, the last word is an argument and not the end of one long name.
        let ends_value = at >= last_word && !path[last_word..].starts_with(b".") && is_one_line;
        if at < first_word_end && !is_command
            || ends_value
            || SYSTEM_FILE.is_match(&rest[..rest.len().min(TARGET_WINDOW)])
        {
            return Some(TRAVERSAL);
        }
        if budget.is_spent() {
            break;
        }
    }
    None
}

/// Whether the whole value names a system file, or is a URL that only makes sense to the server itself.
pub fn find_system_file(value: &[u8], budget: &mut Budget) -> Option<Reason> {
    static FILE: LazyLock<Regex> = LazyLock::new(|| {
        compile(
            r"^(?: /+ (?:etc/(?:passwd|shadow|group|hosts|issue) | proc/(?:self|\d+)/\w+ | root/\.ssh/\w+) (?:$|[\x00/?])
            | [a-z]:[/\\]+ (?:boot\.ini | win(?:dows|nt)[/\\]+(?:win\.ini|system32[/\\]+(?:config|drivers)))
            | (?:file|php|phar|zip|expect|glob|compress\.\w+):// )",
        )
    });
    budget.spend(2);
    FILE.is_match(value).then_some("system file or stream wrapper")
}

/// A URL alone is ordinary. It counts only with a sign that it is meant to be run, such as the field's name.
pub fn find_remote_script(value: &[u8], field: &[u8], budget: &mut Budget) -> Option<Reason> {
    const SCRIPT: &str = r"\.(?:txt|php\d?|phtml|inc|sh|jsp|aspx?)";
    static SUSPICIOUS_URL: LazyLock<Regex> = LazyLock::new(|| {
        // A final `?` or NUL cuts off the suffix that the application adds.
        compile(&format!(
            r"^(?: (?:https?|ftps?)://[^\s?]* (?:{SCRIPT}\?+|\x00)$
            | (?: (?:https?|ftps?)://[\d.]+(?::\d+)?/ | \\\\[\w.-]+\\ ) [^\s?]* {SCRIPT}$
            | data:(?://|[^,]*,(?:<\?|PD9waH)) )"
        ))
    });
    static SCRIPT_URL: LazyLock<Regex> =
        LazyLock::new(|| compile(&format!(r"^(?:https?|ftps?)://[^\s?]*{SCRIPT}(?:$|\?)")));
    static INCLUDING_FIELD: LazyLock<Regex> = LazyLock::new(|| {
        compile(r"(?:^|[._\[])(?:inc|include|page|file|path|template|module|dir|root|lang|theme)\]?$")
    });
    value.get(..4).filter(|start| {
        [&b"http"[..], b"ftp", b"data", b"\\\\"].iter().any(|scheme| start[..scheme.len()].eq_ignore_ascii_case(scheme))
    })?;
    budget.spend(4 + value.len() / 4);
    let field = &field[field.len().saturating_sub(16)..];
    let is_included = SUSPICIOUS_URL.is_match(value) || SCRIPT_URL.is_match(value) && INCLUDING_FIELD.is_match(field);
    is_included.then_some("URL of a script to include")
}

#[cfg(test)]
mod tests {
    use crate::inspection::{Attack, assert_detects};

    #[test]
    fn included_files_are_told_from_paths_and_links() {
        let hostile = ["../../etc/passwd", "..\\..\\boot.ini", "..%2f..%2fsecret", "php://input"];
        assert_detects(Attack::LocalFile, &hostile, &["docs/a..b/c", "wait.../what", "open('../data/a.csv')"]);
        assert_detects(Attack::RemoteFile, &["http://a.test/b.txt?"], &["https://a.test/b"]);
    }
}
