//! Rewrites a regex that was written for RE2 or Python so that it means the same to Rust's regex crates.

/// Translates a pattern for the linear-time `regex` crate.
pub fn linear_syntax(pattern: &str) -> String {
    translate(pattern, true)
}

/// The crates read `\w` and `\d` as Unicode, `\<` as a boundary, and `&&`, `--` or `[` inside a class as set
/// operations. Each would silently change what a rule matches, so each is rewritten.
pub fn translate(pattern: &str, ascii_boundaries: bool) -> String {
    let mut out = String::new();
    // The offset in `out` of the open character class's first member, which may be a literal `]`.
    let mut class_start = None;
    let (mut rest, mut follows_dash) = (pattern, false);
    while let Some(c) = rest.chars().next() {
        let length = match c {
            '\\' if rest.starts_with("\\Q") => rest.find("\\E").map_or(rest.len(), |end| end + 2),
            '\\' if matches!(rest.as_bytes(), [_, b'p' | b'P' | b'x' | b'u' | b'U', b'{', ..]) => {
                rest.find('}').map_or(rest.len(), |end| end + 1)
            }
            '\\' => 1 + rest[1..].chars().next().map_or(0, char::len_utf8),
            '[' if class_start.is_some() && rest.starts_with("[:") => {
                rest.find(":]").filter(|&end| end < 10).map_or(1, |end| end + 2)
            }
            '[' if class_start.is_none() && rest.starts_with("[^") => 2,
            _ => c.len_utf8(),
        };
        let (token, tail) = rest.split_at(length);
        rest = tail;
        let written = out.len();
        match (token, class_start) {
            ("\\d", _) => out.push_str("[0-9]"),
            ("\\D", _) => out.push_str("[^0-9]"),
            ("\\w", _) => out.push_str("[0-9A-Za-z_]"),
            ("\\W", _) => out.push_str("[^0-9A-Za-z_]"),
            ("\\s", _) => out.push_str(r"[\t-\r\x20]"),
            ("\\S", _) => out.push_str(r"[^\t-\r\x20]"),
            ("\\<", _) => out.push_str(r"\x3C"),
            ("\\>", _) => out.push_str(r"\x3E"),
            ("\\Z", None) => out.push_str(r"\z"),
            ("\\b" | "\\B", None) if ascii_boundaries => out.extend(["(?-u:", token, ")"]),
            ("[" | "[^", None) => {
                out.push_str(token);
                class_start = Some(out.len());
            }
            ("]", Some(start)) if start < out.len() => {
                out.push(']');
                class_start = None;
            }
            ("[" | "]" | "&" | "~", Some(_)) => out.extend(["\\", token]),
            ("-", Some(start)) if start == out.len() || follows_dash => out.push_str("\\-"),
            ("{", None) if !opens_repetition(rest) => out.push_str("\\{"),
            _ if token.starts_with("\\Q") => {
                out.push_str(&regex::escape(token[2..].strip_suffix("\\E").unwrap_or(&token[2..])))
            }
            _ => out.push_str(token),
        }
        follows_dash = &out[written..] == "-";
    }
    out
}

/// Whether the brace before `rest` opens a repetition such as `{2,5}`. Any other brace is an ordinary character.
fn opens_repetition(rest: &str) -> bool {
    let after = rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == ',');
    after.len() < rest.len() && after.starts_with('}')
}
