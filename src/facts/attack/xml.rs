//! The texts and attribute values of XML that may be cut short or malformed.

use super::fields::Trail;

/// Visits each with the names of the elements around it.
pub fn each(mut rest: &str, mut visit: impl FnMut(&str, &str)) {
    // Comments and CDATA sections do not split a text: the application gets it joined.
    let (mut trail, mut text) = (Trail::default(), String::new());
    while !rest.is_empty() {
        let (plain, markup) = split(rest, "<");
        unescape(plain, &mut text);
        if let Some(section) = markup.strip_prefix("![CDATA[") {
            let content;
            (content, rest) = split(section, "]]>");
            text.push_str(content);
        } else if markup.starts_with("!--") {
            rest = split(markup, "-->").1;
        } else {
            visit(trail.name(), std::mem::take(&mut text).trim());
            rest = tag(markup, &mut trail, &mut visit);
        }
    }
    visit(trail.name(), text.trim());
}

fn split<'a>(text: &'a str, delimiter: &str) -> (&'a str, &'a str) {
    text.split_once(delimiter).unwrap_or((text, ""))
}

/// Reads on from a tag's `<`, and gives what follows its `>`.
fn tag<'a>(markup: &'a str, trail: &mut Trail, visit: &mut impl FnMut(&str, &str)) -> &'a str {
    let is_end = markup.starts_with('/');
    if !is_end {
        trail.enter();
        trail.step(markup.split(|c: char| c.is_whitespace() || "/><\"'".contains(c)).next().unwrap_or_default());
    }
    let mut rest = markup;
    while let Some(at) = rest.find(['"', '\'', '>']) {
        let (mark, after) = rest[at..].split_at(1);
        if mark == ">" {
            if is_end || rest[..at].ends_with('/') || markup.starts_with(['?', '!']) {
                trail.leave();
            }
            return after;
        }
        let (written, mut value) = (split(after, mark), String::new());
        unescape(written.0, &mut value);
        visit(trail.name(), &value);
        rest = written.1;
    }
    ""
}

fn unescape(written: &str, text: &mut String) {
    let mut pieces = written.split('&');
    text.extend(pieces.next());
    for piece in pieces {
        match piece.split_once(';').and_then(|(name, after)| Some((character(name)?, after))) {
            Some((character, after)) => text.extend([character].into_iter().chain(after.chars())),
            None => text.extend(["&", piece]),
        }
    }
}

fn character(name: &str) -> Option<char> {
    let named = [("lt", '<'), ("gt", '>'), ("amp", '&'), ("quot", '"'), ("apos", '\'')];
    let Some(number) = name.strip_prefix('#') else {
        return named.iter().find(|(known, _)| *known == name).map(|(_, character)| *character);
    };
    let code = number.strip_prefix(['x', 'X']).map_or_else(|| number.parse(), |hex| u32::from_str_radix(hex, 16));
    char::from_u32(code.ok()?)
}
