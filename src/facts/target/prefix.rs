//! Replaces the start of a target's path, for a route with `strip` or an origin with a path.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// The length of the slash at the start of `path`. The rules see `%2F` as a slash too.
fn slash_length(path: &[u8]) -> Option<usize> {
    match path {
        [b'/', ..] => Some(1),
        [b'%', b'2', b'f' | b'F', ..] => Some(3),
        _ => None,
    }
}

fn skip_slashes(mut path: &[u8]) -> &[u8] {
    while let Some(length) = slash_length(path) {
        path = &path[length..];
    }
    path
}

fn skip_segment(path: &[u8]) -> &[u8] {
    let path = skip_slashes(path);
    let end = (0..path.len()).find(|&at| slash_length(&path[at..]).is_some());
    &path[end.unwrap_or(path.len())..]
}

/// Removes the prefix `old`, however the target spells it, and puts `new` in front. The rest stays byte for byte.
///
/// `old` is decoded and has no final slash, and the decoded target must start with it. Either prefix may be empty.
pub fn replace<'a>(target: &'a [u8], old: &str, new: &str) -> Cow<'a, [u8]> {
    if old.is_empty() && new.is_empty() || target == b"*" {
        return target.into();
    }
    let (path, query) = target.split_at(memchr::memchr(b'?', target).unwrap_or(target.len()));
    let rest = old.matches('/').fold(path, |rest, _| skip_segment(rest));
    let base = new.trim_end_matches('/').as_bytes();
    match rest {
        _ if old.is_empty() => [base, target].concat(),
        [] if !new.is_empty() => [new.as_bytes(), query].concat(),
        // One plain slash is left at the cut, because many servers read `//name/path` as a host and a path.
        _ => [base, b"/", skip_slashes(rest), query].concat(),
    }
    .into()
}

/// Whether some server could still find `..` in a path that the rules see as free of it: by decoding it a second time,
/// by ending the path at a decoded `?` or `#`, or by trimming a segment as Windows does.
pub fn may_hide_traversal(decoded_path: &str) -> bool {
    let decoded: Cow<'_, [u8]> = percent_decode_str(decoded_path).into();
    decoded.split(|byte| b"/\\".contains(byte)).any(|segment| {
        let name = segment.split(|byte| b";?#\0".contains(byte)).next().unwrap_or_default();
        let dots = name.iter().filter(|byte| **byte == b'.').count();
        name.iter().all(|byte| *byte == b'.' || *byte <= b' ') && (dots == 2 || dots > 2 && dots < name.len())
    })
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::facts::target::Target;

    #[test]
    fn the_origin_gets_what_the_rules_saw_under_the_new_prefix() {
        let fragments =
            ["/", "/", "//", ".", "..", "%2e", "%2f", "%2F", "%5c", ";", "a", "%61", "/a/", "%25", "2f", "?"];
        let (mut random, mut matched) = (StdRng::seed_from_u64(1), 0);
        for _ in 0..40_000 {
            let sent: String =
                (0..random.random_range(0..9)).map(|_| *fragments.choose(&mut random).unwrap()).collect();
            let sent = format!("/{sent}");
            let Ok(target) = Target::parse(sent.as_bytes()) else { continue };
            for (old, new) in [("/a", "/v2/"), ("/a/a", "/v2/"), ("/a", ""), ("", "/v2/")] {
                let rest = target.path().strip_prefix(old).filter(|rest| rest.is_empty() || rest.starts_with('/'));
                let Some(rest) = rest else { continue };
                let forwarded = replace(target.rewritten().unwrap_or(sent.as_bytes()), old, new);
                let seen = Target::parse(&forwarded).unwrap();
                let expected = format!("{}/{}", new.trim_end_matches('/'), rest.trim_start_matches('/'));
                assert_eq!((seen.path(), seen.raw_query()), (&*expected, target.raw_query()), "{sent}");
                assert!(seen.rewritten().is_none() && !forwarded.starts_with(b"//"), "{sent}");
                assert!(forwarded.starts_with(new.as_bytes()), "{sent}");
                matched += usize::from(old == "/a/a");
            }
        }
        assert!(matched > 100, "{matched}");
    }
}
