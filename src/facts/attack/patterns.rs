//! The attacks that have a fixed shape, and so need no tokeniser.

use std::sync::LazyLock;

use regex::bytes::{Regex, RegexBuilder};

type Pattern = LazyLock<Regex>;

/// White space in `pattern` means nothing, and case is ignored.
pub fn compile(pattern: &str) -> Regex {
    let mut builder = RegexBuilder::new(pattern);
    builder.unicode(false).case_insensitive(true).ignore_whitespace(true).dot_matches_new_line(true);
    builder.build().expect("the pattern is constant")
}

/// Bash took a variable that starts as a function does for code.
pub fn is_shellshock(value: &str) -> bool {
    value.trim_start().strip_prefix("()").is_some_and(|rest| rest.trim_start().starts_with('{'))
}

pub fn declares_entity(value: &str) -> bool {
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
    let value = value.as_bytes();
    DECLARATION.is_match(value) || PUBLIC.find_iter(value).any(|found| !STANDARD.is_match(&value[found.end()..]))
}

/// Script that needs no markup: a URL for a link, or a way out of a string in a script.
pub fn is_script(value: &str) -> bool {
    static SCRIPT: Pattern = LazyLock::new(|| {
        compile(
            r#"^[\x00-\x20]* (?: (?:j\s*a\s*v\s*a|v\s*b) \s*s\s*c\s*r\s*i\s*p\s*t\s*: (?:\S|\s*[\w.]+\s*[(`=]) | data:\s*text/html )
            | ["'`] [)}\]\s]* [;+*/|&^,-]+ \s* (?: (?:alert|confirm|prompt|eval|fetch|import) [(`] | document\.(?:cookie|location|write) )"#,
        )
    });
    SCRIPT.is_match(value.as_bytes())
}

pub fn names_local_file(value: &str) -> bool {
    static FILE: Pattern = LazyLock::new(|| {
        compile(
            r"(?:^|[/\\]) (?:\.\.;?|\.{4}) [/\\]
            | ^/+ (?:etc/(?:passwd|shadow|group|hosts|issue) | proc/(?:self|\d+)/\w+ | root/\.ssh/\w+) (?:$|[\x00/?])
            | ^[a-z]:[/\\]+ (?:boot\.ini | win(?:dows|nt)[/\\]+(?:win\.ini|system32[/\\]+(?:config|drivers)))
            | ^(?:file|php|phar|zip|expect|glob|compress\.\w+)://",
        )
    });
    FILE.is_match(value.as_bytes())
}

/// A URL alone is ordinary. It counts with a sign that it is meant to be run.
pub fn names_remote_script(value: &str, field: &str) -> bool {
    const SCRIPT: &str = r"\.(?:txt|php\d?|phtml|inc|sh|jsp|aspx?)";
    static TELLING: Pattern = LazyLock::new(|| {
        // A final `?` or NUL cuts off the suffix that the application adds.
        compile(&format!(
            r"^(?:https?|ftps?)://[^\s?]* (?:{SCRIPT}\?+|\x00)$
            | ^(?: (?:https?|ftps?)://[\d.]+(?::\d+)?/ | \\\\[\w.-]+\\ ) [^\s?]* {SCRIPT}$
            | ^data:(?://|[^,]*,(?:<\?|PD9waH))"
        ))
    });
    static URL: Pattern = LazyLock::new(|| compile(&format!(r"^(?:https?|ftps?)://[^\s?]*{SCRIPT}(?:$|\?)")));
    static INCLUDING: Pattern = LazyLock::new(|| {
        compile(r"(?:^|[._\[])(?:inc|include|page|file|path|template|module|dir|root|lang|theme)\]?$")
    });
    let name = &field.as_bytes()[field.len().saturating_sub(16)..];
    TELLING.is_match(value.as_bytes()) || URL.is_match(value.as_bytes()) && INCLUDING.is_match(name)
}

/// A placeholder such as `{{name}}` is ordinary. One that computes, or reaches into the runtime, is not.
pub fn is_template(value: &str) -> bool {
    static EXPRESSION: Pattern = LazyLock::new(|| {
        compile(
            r#"(?: \{\{ | \{% | [$\#%*]\{ | <%= | @\( ) (?: [\s(=]* ["']?\d+["']? \s*[*+]\s* ["']?\d
                | \s* (?:config|self|_self|request\.application|settings\.SECRET_KEY) \s*[.\[|}]
                | [^}\n]* (?: __[a-z]+__ | \bT\s*\(\s*java | java\.lang | getRuntime | getClass\s*\( | constructor\s*[.(\[]
                    | \b(?:exec|system|popen|passthru|eval)["']?\s*[()] | _memberAccess | \#context | child_process ) )
            | \$\{ \s* (?: jndi: | [^}\n]* \$\{ (?:lower:|upper:|[\w:]*:-\w\}) )
            | <%=? \s* (?:`|File\.|IO\.) | <\#assign\s | \#set\s*\(\s*\$\w+\s*= | \{php\}"#,
        )
    });
    EXPRESSION.is_match(value.as_bytes())
}
