//! Finds the trailers of a chunked body. Pingora's session reads past them and does not keep them.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::MAX_HEADERS;
use super::lines::HeaderLine;

/// Reads backwards from the end of the body to its last chunk, which has the size 0. `tail` is the last bytes that were
/// read. It gives `None` if there are no trailers, or if they start before `tail` does.
pub fn parse(tail: &[u8]) -> Option<HeaderMap> {
    let mut trailers = Vec::new();
    for line in tail.strip_suffix(b"\r\n\r\n")?.rsplit(|&byte| byte == b'\n').take(MAX_HEADERS + 1) {
        let line = line.trim_ascii_end();
        // The body ended earlier, and these lines are something that the origin sent after it.
        if line.is_empty() {
            return None;
        }
        if is_last_chunk(line) {
            let in_order = trailers.into_iter().rev();
            return Some(in_order.collect::<HeaderMap>()).filter(|trailers| !trailers.is_empty());
        }
        let trailer = HeaderLine::new(line);
        let value = trailer.repaired_value().and_then(|value| HeaderValue::from_bytes(value.trim_ascii()).ok());
        trailers.extend(HeaderName::from_bytes(trailer.name).ok().zip(value));
    }
    None
}

fn is_last_chunk(line: &[u8]) -> bool {
    let size = line.split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii_end();
    !size.is_empty() && size.iter().all(|&digit| digit == b'0')
}

#[cfg(test)]
mod tests {
    #[test]
    fn trailers_are_the_lines_after_the_last_chunk() {
        for (tail, expected) in [
            ("1\r\nx\r\n0\r\nA: 1\r\nA: 2\r\n\r\n", Some(r#"{"a": "1", "a": "2"}"#)),
            ("00;extension\r\nno colon\r\nA: 1\r\n\r\n", Some(r#"{"a": "1"}"#)),
            ("0\r\n\r\n", None),
            ("A: 1\r\n\r\n", None),
            ("0\r\n\r\nA: 1\r\n\r\n", None),
        ] {
            let found = super::parse(tail.as_bytes()).map(|trailers| format!("{trailers:?}"));
            assert_eq!(found.as_deref(), expected, "{tail:?}");
        }
    }
}
