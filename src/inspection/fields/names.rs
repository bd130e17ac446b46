//! Which text can be the name of a field, and which names a server takes for the same.

use std::borrow::Cow;

/// What a name shares with each other name that some server takes for it. ASP.NET and Go's JSON ignore case. PHP drops
/// leading spaces, stops at a NUL, and turns dots, spaces and an unclosed bracket into underscores. `a[]` is a list `a`.
pub fn loose_name(name: &str) -> Cow<'_, str> {
    let name = name.trim_start_matches(' ');
    if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-')) {
        let has_capitals = name.bytes().any(|byte| byte.is_ascii_uppercase());
        return if has_capitals { name.to_ascii_lowercase().into() } else { name.into() };
    }
    let name = name.split('\0').next().unwrap_or_default();
    let is_index = |(_, index): &(&str, &str)| index.bytes().all(|byte| byte.is_ascii_digit());
    let name =
        name.strip_suffix(']').and_then(|open| open.rsplit_once('[')).filter(is_index).map_or(name, |list| list.0);
    let is_unclosed = !name.contains(']');
    let fold = |c: char| match c {
        '.' | ' ' => '_',
        '[' if is_unclosed => '_',
        // The long s and the Kelvin sign are the other cases of `s` and `k`.
        '\u{17F}' => 's',
        '\u{212A}' => 'k',
        _ => c.to_ascii_lowercase(),
    };
    name.chars().map(fold).collect()
}

/// Whether text could be a field's name in a URL-encoded form.
pub fn is_form_name(name: &[u8]) -> bool {
    name.iter().all(|byte| is_name_byte(*byte))
}

pub fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_-.[]%+$:*~".contains(&byte)
}
