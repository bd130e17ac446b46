//! The parameters of `Content-Type` and `Content-Disposition`, in every spelling that common servers read.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;

use crate::util::percent;
use crate::util::text::lossy;

/// How many places inside other parameters are tried as the start of a file name.
const MAX_HIDDEN_NAMES: usize = 4;

/// Each parameter's name and its value without the quotes, read leniently.
fn each(mut rest: &str) -> impl Iterator<Item = (&str, &str)> {
    std::iter::from_fn(move || {
        let (before, after) = rest.split_once('=')?;
        let name = before.trim_end().rsplit([';', ',', ' ', '\t', '"']).next().unwrap_or_default();
        let after = after.trim_start();
        let (value, tail) = match after.chars().next() {
            Some(quote @ ('"' | '\'')) if quote == '"' || !name.ends_with('*') => split_quoted(&after[1..], quote),
            _ => after.split_once(';').map_or((after.trim_end(), ""), |(value, tail)| (value.trim_end(), tail)),
        };
        rest = tail;
        Some((name, value))
    })
}

/// Splits at the closing quote. An escaped quote closes too if a parameter follows it.
fn split_quoted(text: &str, quote: char) -> (&str, &str) {
    let closes = |&(at, _): &(usize, &str)| !text[..at].ends_with('\\') || text[at + 1..].trim_start().starts_with(';');
    text.match_indices(quote).find(closes).map_or((text, ""), |(at, _)| (&text[..at], &text[at + 1..]))
}

/// Every reading of the parameter `wanted`: plain, as an RFC 2047 encoded word, and in RFC 2231's forms, which are
/// `name*=utf-8''a%20b` and the continuations `name*0=a; name*1=b`.
pub fn values(header: &str, wanted: &str) -> Vec<String> {
    values_among(each(header), wanted)
}

fn values_among<'a>(parameters: impl Iterator<Item = (&'a str, &'a str)>, wanted: &str) -> Vec<String> {
    let (mut values, mut sections) = (Vec::new(), Vec::new());
    for (name, value) in parameters {
        let (stem, suffix) = name.split_at(name.find('*').unwrap_or(name.len()));
        match suffix {
            _ if !stem.eq_ignore_ascii_case(wanted) => {}
            "" => values.extend([Some(value.to_owned()), decode_words(value)].into_iter().flatten()),
            "*" => values.push(join_sections(&[(0, true, value)])),
            _ => {
                sections.push((suffix.trim_matches('*').parse().unwrap_or(u32::MAX), suffix[1..].ends_with('*'), value))
            }
        }
    }
    if !sections.is_empty() {
        // Some servers join the sections as they are written, and others by their numbers.
        let as_written = join_sections(&sections);
        if !sections.is_sorted_by_key(|(number, ..)| *number) {
            sections.sort_by_key(|(number, ..)| *number);
            values.push(join_sections(&sections));
        }
        // Some stop at the first number that is missing.
        let unbroken = sections.iter().zip(0..).take_while(|((number, ..), expected)| number == expected).count();
        values.push(as_written);
        values.extend((unbroken > 0).then(|| join_sections(&sections[..unbroken])));
    }
    values.dedup();
    values
}

/// Each section is its number, whether it is percent-encoded, and its text.
fn join_sections(sections: &[(u32, bool, &str)]) -> String {
    let (mut bytes, mut charset) = (Vec::new(), "");
    for &(number, is_encoded, mut text) in sections {
        if is_encoded
            && number == 0
            && let [label, _language, rest] = text.splitn(3, '\'').collect::<Vec<_>>()[..]
        {
            (charset, text) = (label, rest);
        }
        bytes.extend(if is_encoded { percent::decode_leniently(text.as_bytes()) } else { text.into() });
    }
    to_text(bytes, charset)
}

/// Only a name's ASCII matters to a rule, and in UTF-16 and UTF-32 that is what is left without the NUL bytes.
fn to_text(mut bytes: Vec<u8>, charset: &str) -> String {
    if ["16", "32"].iter().any(|width| charset.contains(width)) {
        bytes.retain(|byte| !matches!(byte, 0 | 0xFE | 0xFF));
    }
    lossy(&bytes).into_owned()
}

/// Decodes `=?utf-8?B?...?=` and `=?utf-8?Q?...?=`. `None` if the value has no such word.
fn decode_words(value: &str) -> Option<String> {
    let (before, mut rest) = value.split_once("=?")?;
    let mut decoded = before.to_owned();
    loop {
        let mut pieces = rest.splitn(3, '?');
        let (charset, coding, (text, after)) = (pieces.next()?, pieces.next()?, pieces.next()?.split_once("?=")?);
        let bytes = match coding {
            "B" | "b" => BASE64_STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok()?,
            _ => decode_quoted_printable(&text.replace('_', " ")),
        };
        decoded += &to_text(bytes, charset);
        // White space between two encoded words is not part of the value.
        let Some((between, next)) = after.split_once("=?") else { return Some(decoded + after) };
        decoded += between.trim();
        rest = next;
    }
}

pub fn decode_quoted_printable(text: &str) -> Vec<u8> {
    let is_escape =
        |piece: &str| piece.as_bytes().first_chunk::<2>().is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit));
    let mut pieces = text.split('=');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        let (byte, rest) = if is_escape(piece) {
            (u8::from_str_radix(&piece[..2], 16).unwrap_or(0), &piece[2..])
        } else {
            (b'=', piece)
        };
        bytes.push(byte);
        bytes.extend_from_slice(rest.as_bytes());
    }
    bytes
}

/// The positions at which `filename=` or `filename*` is written, in any case and even inside quotes.
fn file_name_keys(disposition: &str) -> impl Iterator<Item = usize> {
    let bytes = disposition.as_bytes();
    memchr::memchr2_iter(b'f', b'F', bytes).filter(move |&at| {
        bytes[at..].split_at_checked(8).is_some_and(|(key, rest)| {
            key.eq_ignore_ascii_case(b"filename") && matches!(rest.trim_ascii_start(), [b'=' | b'*', ..])
        })
    })
}

/// Every file name that a `Content-Disposition` could be read to give.
pub fn file_names(disposition: &str) -> Vec<String> {
    let mut names = values(disposition, "filename");
    // Servers that search with a regex also find it where no semicolon comes before it.
    let hidden = file_name_keys(disposition).filter(|&at| !disposition[..at].trim_end().ends_with(';'));
    for at in hidden.take(MAX_HIDDEN_NAMES) {
        names.extend(
            values_among(each(&disposition[at..]).take(1), "filename")
                .into_iter()
                .map(|name| name.trim_end_matches('"').to_owned()),
        );
    }
    names.retain(|name| !name.is_empty());
    names
}

/// The key of the file name in a `Content-Disposition`, if every server would find the same non-empty one.
pub fn plain_file_name_key(disposition: &str) -> Option<&str> {
    let keys: Vec<_> = file_name_keys(disposition).collect();
    let is_starred = |at: usize| disposition[at + 8..].starts_with('*');
    let at = match keys.iter().filter(|at| !is_starred(**at)).collect::<Vec<_>>()[..] {
        [only] => *only,
        [] => *keys.first()?,
        _ => return None,
    };
    let (before, (key, value)) = (&disposition[..at], disposition[at..].split_once('=')?);
    // An open quote, or a backslash that may escape one, would put the key inside another parameter's value.
    let mut outside_quotes = before.split('"').step_by(2);
    let is_parameter = before.matches('"').count().is_multiple_of(2)
        && !before.contains("\\\"")
        && !outside_quotes.any(|text| text.contains("='") || text.contains("= '"))
        && before.trim_end().ends_with(';');
    let has_value = !matches!(value.as_bytes(), [] | [b';' | b' ' | b'\'', ..] | [b'"', b'"', ..] | [b'"']);
    (is_parameter && has_value && (key == "filename" || key.starts_with("filename*"))).then_some(key)
}

/// The boundary, if it is written so simply that every server reads the same one.
pub fn plain_boundary(content_type: &str) -> Option<&str> {
    let mut parameters = content_type.split(';').skip(1).map(str::trim);
    let is_boundary = |parameter: &str| parameter.get(..9).is_some_and(|key| key.eq_ignore_ascii_case("boundary="));
    let mentions = |parameter: &&str| parameter.to_ascii_lowercase().contains("boundary");
    let only =
        parameters.find(mentions).filter(|first| is_boundary(first) && !parameters.any(|other| mentions(&other)))?;
    let value = &only[9..];
    let quoted = value.strip_prefix('"').and_then(|inner| inner.strip_suffix('"'));
    let value = quoted.unwrap_or(value);
    let is_simple = |byte: u8| match byte {
        b'"' | b',' | b'\\' | b'%' => false,
        b'\'' => !value.starts_with('\''),
        b' ' => quoted.is_some() && value.trim() == value,
        _ => byte.is_ascii_graphic(),
    };
    let is_outside_quotes = content_type[..content_type.find(only)?].matches('"').count().is_multiple_of(2);
    ((1..=200).contains(&value.len()) && value.bytes().all(is_simple) && is_outside_quotes).then_some(value)
}
