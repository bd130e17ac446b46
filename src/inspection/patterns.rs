//! Finds the attacks that have a fixed shape: Shellshock, injected headers, XML entities and template expressions.

use std::sync::LazyLock;

use regex::bytes::{Regex, RegexBuilder};

use super::Reason;
use super::budget::Budget;

type Pattern = LazyLock<Regex>;

/// Compiles a constant pattern. White space in it means nothing, and case is ignored.
pub fn compile(pattern: &str) -> Regex {
    let mut builder = RegexBuilder::new(pattern);
    builder.unicode(false).case_insensitive(true).ignore_whitespace(true).dot_matches_new_line(true);
    builder.build().expect("the pattern is constant")
}

/// Bash used to run an environment variable whose value starts like a function.
pub fn find_shellshock(value: &[u8]) -> Option<Reason> {
    let body = value.trim_ascii_start().strip_prefix(b"()")?;
    body.trim_ascii_start().starts_with(b"{").then_some("Bash function definition")
}

/// An application that copies the value into a response's header would start a header of the client's choosing.
pub fn find_injected_header(value: &[u8], budget: &mut Budget) -> Option<Reason> {
    // A line of prose may start with `Location:`, `Content-warning:` or `X-ray:`.
    static HEADER: Pattern = LazyLock::new(|| {
        compile(
            r"[\r\n] (?: (?: set-cookie | content-(?:type|length|disposition|encoding|location|security-policy) | transfer-encoding
                    | access-control-[a-z-]+ | x-[a-z-]{4,} ) :
                | location:(?:https?:|/) | refresh:\s*\d+\s*; | HTTP/1\.[01] \s \d{3} | (?:GET|POST) \s /\S* \s HTTP/1 )
            | ^ \S* [\r\n]+ location: \s* (?:https?:|/)",
        )
    });
    memchr::memchr2(b'\r', b'\n', value)?;
    budget.spend(1 + value.len() / 16);
    HEADER.is_match(value).then_some("line break that starts a header")
}

pub fn find_xml_entity(value: &[u8], budget: &mut Budget) -> Option<Reason> {
    static DECLARATION: Pattern = LazyLock::new(|| {
        compile(
            r#"<!ENTITY\s | <!DOCTYPE \s+ \S+ \s+ SYSTEM \s* ["'] | xmlns[:\w]* \s*=\s* ["']http://www\.w3\.org/200[13]/XInclude"#,
        )
    });
    static PUBLIC: Pattern =
        LazyLock::new(|| compile(r#"<!DOCTYPE \s+ \S+ \s+ PUBLIC \s* (?:"[^"]*"|'[^']*') \s* ["']"#));
    // XHTML, SVG and property lists name these in every document.
    static STANDARD: Pattern =
        LazyLock::new(|| compile(r"^https?://www\.(?:w3\.org/(?:TR|Graphics)|apple\.com/DTDs)/"));
    static NAMESPACE: Pattern = LazyLock::new(|| compile("/XInclude"));
    memchr::memchr(b'<', value)?;
    budget.spend(1);
    let is_declaration =
        |at: usize| value[..at].ends_with(b"<") && value.get(at + 1).is_some_and(u8::is_ascii_alphabetic);
    if !budget.limit(memchr::memchr_iter(b'!', value)).any(is_declaration) && !NAMESPACE.is_match(value) {
        return None;
    }
    budget.spend(4 + value.len() / 2);
    let loads_document =
        DECLARATION.is_match(value) || PUBLIC.find_iter(value).any(|found| !STANDARD.is_match(&value[found.end()..]));
    loads_document.then_some("XML entity or external document")
}

/// A placeholder such as `{{name}}` is ordinary. One that computes, or reaches into the runtime, is not.
pub fn find_template(value: &[u8], budget: &mut Budget) -> Option<Reason> {
    static EXPRESSION: Pattern = LazyLock::new(|| {
        compile(
            r#"(?: \{\{ | \{% | [$\#%*]\{ | <%= | @\( ) (?: [\s(=]* ["']?\d+["']? \s*[*+]\s* ["']?\d
                | \s* (?:config|self|_self|request\.application|settings\.SECRET_KEY) \s*[.\[|}]
                | [^}\n]* (?: __[a-z]+__ | \bT\s*\(\s*java | java\.lang | getRuntime | getClass\s*\( | constructor\s*[.(\[]
                    | \b(?:exec|system|popen|passthru|eval)["']?\s*[()] | _memberAccess | \#context | child_process ) )
            | \$\{ \s* (?: jndi: | [^}\n]* \$\{ (?:lower:|upper:|[\w:]*:-\w\}) )
            | <%=? \s* (?:`[^`]*`|File\.|IO\.) | <\#assign\s | \#set\s*\(\s*\$\w+\s*= | \{php\}"#,
        )
    });
    // The pattern has no literal that the regex engine could search for, so its openers are looked for first.
    let opens = |at: usize| match value[at] {
        b'{' => {
            value[..at].last().is_some_and(|sign| b"{$#%*".contains(sign))
                || matches!(value.get(at + 1), Some(b'%' | b'p' | b'P'))
        }
        b'<' => matches!(value.get(at + 1), Some(b'%' | b'#')),
        _ => value[..at].ends_with(b"@") || value[at + 1..].trim_ascii_start().starts_with(b"$"),
    };
    budget.limit(memchr::memchr3_iter(b'{', b'<', b'(', value)).find(|&at| opens(at))?;
    budget.spend(2 + value.len() / 6);
    EXPRESSION.is_match(value).then_some("template expression that runs code")
}

#[cfg(test)]
mod tests {
    use crate::inspection::{Attack, assert_detects};

    #[test]
    fn each_pattern_is_told_from_its_lookalike() {
        assert_detects(Attack::Shellshock, &["() { :; }; id"], &["f() { return 1; }"]);
        assert_detects(Attack::HeaderInjection, &["a\r\nSet-Cookie: b=c"], &["a\r\nb"]);
        assert_detects(Attack::Template, &["{{7*7}}"], &["Hello, {{name}}"]);
        let hostile = ["<!DOCTYPE a [<!ENTITY b SYSTEM 'file:///etc/passwd'>]>"];
        assert_detects(Attack::XmlEntity, &hostile, &["<!DOCTYPE html>"]);
    }
}
