//! Walks the keys and values of JSON that may be cut short or malformed. A strict parser would stop at a flaw that the
//! origin's parser forgives.

use super::field_path::FieldPath;

/// Skips white space and a byte order mark.
pub fn skip_blanks(text: &[u8]) -> &[u8] {
    let text = text.trim_ascii_start();
    text.strip_prefix("\u{FEFF}".as_bytes()).map_or(text, <[u8]>::trim_ascii_start)
}

/// Whether the text starts as an object or an array does.
pub fn starts_container(text: &[u8]) -> bool {
    matches!(skip_blanks(text), [b'{' | b'[', ..])
}

/// Visits each key and value with the keys that lead to it. An array adds nothing to the name.
pub fn each(mut rest: &[u8], mut visit: impl FnMut(&[u8], &[u8])) {
    let (mut field_path, mut unescaped) = (FieldPath::default(), Vec::new());
    while let [first, tail @ ..] = rest {
        let (text, after) = match first {
            b'"' | b'\'' => quoted(tail, *first, &mut unescaped),
            b'{' | b'[' | b'}' | b']' | b',' | b':' | b' ' | b'\t' | b'\r' | b'\n' => {
                match first {
                    b'{' | b'[' => field_path.enter(),
                    b'}' | b']' => field_path.leave(),
                    _ => {}
                }
                rest = tail;
                continue;
            }
            _ => {
                let end = rest.iter().position(|byte| matches!(byte, b'"' | b'{' | b'[' | b'}' | b']' | b',' | b':'));
                let (bare, after) = rest.split_at(end.unwrap_or(rest.len()));
                (bare.trim_ascii_end(), after)
            }
        };
        rest = after.trim_ascii_start();
        if rest.starts_with(b":") {
            field_path.step(text);
        }
        visit(field_path.name(), text);
    }
}

/// Gives the content of the string that `rest` is inside, and what follows it. A string with escapes is built in `buffer`.
fn quoted<'a: 'b, 'b>(mut rest: &'a [u8], quote: u8, buffer: &'b mut Vec<u8>) -> (&'b [u8], &'a [u8]) {
    buffer.clear();
    loop {
        let (plain, tail) = rest.split_at(memchr::memchr2(quote, b'\\', rest).unwrap_or(rest.len()));
        let [b'\\', escape, tail @ ..] = tail else {
            let after = tail.get(1..).unwrap_or_default();
            if buffer.is_empty() {
                return (plain, after);
            }
            buffer.extend_from_slice(plain);
            return (buffer, after);
        };
        buffer.extend_from_slice(plain);
        rest = tail;
        let digits = if *escape == b'u' { 4 } else { 2 };
        let code =
            || tail.get(..digits)?.iter().try_fold(0, |code, digit| Some(code * 16 + char::from(*digit).to_digit(16)?));
        match (escape, matches!(escape, b'u' | b'x').then(code).flatten()) {
            (_, Some(code)) => {
                let character = char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER);
                buffer.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                rest = &tail[digits..];
            }
            (b'n', _) => buffer.push(b'\n'),
            (b'r', _) => buffer.push(b'\r'),
            (b't' | b'f' | b'b', _) => buffer.push(b'\t'),
            (other, _) => buffer.push(*other),
        }
    }
}
