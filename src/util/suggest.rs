//! Makes "did you mean" suggestions for misspelt names.

/// Gives the candidate closest to `name`, if it is close enough for `name` to be a typo.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name: String = name.chars().take(64).flat_map(char::to_lowercase).collect();
    candidates
        .into_iter()
        .filter(|candidate| candidate.len() <= 64)
        .filter_map(|candidate| {
            let lower = candidate.to_lowercase();
            let distance = strsim::osa_distance(&name, &lower);
            let is_substring = name.len().min(lower.len()) >= 3 && (lower.contains(&name) || name.contains(&lower));
            (is_substring || distance <= name.len().max(lower.len()).div_ceil(3)).then_some((distance, candidate))
        })
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// Keeps the advice under the length at which a report cuts a line.
const MAX_LIST_LENGTH: usize = 540;

/// Up to this many valid names are listed even if one of them is a likely guess.
const FEW: usize = 12;

/// Gives advice for an unknown name: the valid ones, the nearest of them, or both.
pub fn advice<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str> + Clone) -> String {
    // Another number is another value, and not a typo: whoever writes 503 does not mean 403.
    let letters = |text: &str| text.to_lowercase().replace(|c: char| c.is_ascii_digit(), "");
    let is_typo_of = |meant: &&str| meant.eq_ignore_ascii_case(name) || letters(meant) != letters(name);
    match nearest(name, candidates.clone()).filter(is_typo_of) {
        Some(meant) if candidates.clone().into_iter().count() > FEW => format!("did you mean `{meant}`?"),
        Some(meant) => format!("{}; did you mean `{meant}`?", expectation(candidates)),
        None => expectation(candidates),
    }
}

/// Lists as many of the candidates as fit.
fn expectation<'a>(candidates: impl IntoIterator<Item = &'a str>) -> String {
    let mut length = 0;
    let (listed, unlisted): (Vec<_>, Vec<_>) = candidates.into_iter().partition(|candidate| {
        length += candidate.len() + ", ".len();
        length <= MAX_LIST_LENGTH
    });
    let rest = if unlisted.is_empty() { String::new() } else { format!(" and {} more", unlisted.len()) };
    format!("expected one of: {}{rest}", listed.join(", "))
}
