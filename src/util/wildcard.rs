//! Matches text against patterns in which `*` stands for any run of characters.

/// Whether all of `text` matches.
pub fn matches(pattern: &str, text: &str) -> bool {
    // Most texts differ within the first few bytes.
    let start = pattern.bytes().take_while(|&byte| byte != b'*');
    if start.enumerate().any(|(at, wanted)| text.as_bytes().get(at) != Some(&wanted)) {
        return false;
    }
    let mut parts = pattern.split('*');
    let (Some(rest), last) = (text.strip_prefix(parts.next().unwrap_or_default()), parts.next_back()) else {
        return false;
    };
    let rest = parts.try_fold(rest, |rest, part| rest.split_once(part).map(|(_, after)| after));
    rest.is_some_and(|rest| last.map_or(rest.is_empty(), |last| rest.ends_with(last)))
}
