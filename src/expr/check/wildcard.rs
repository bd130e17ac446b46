//! Warns about a `*` that is written as a wildcard, in a path or a host that is compared literally.

use super::lint::MatchKind;
use crate::expr::field::TextField;
use crate::expr::tree::Term;

/// Gives the warning's message and its help.
pub fn literal_asterisk(subject: &Term, match_kind: MatchKind, constant: &str) -> Option<(String, String)> {
    if !constant.contains('*') {
        return None;
    }
    let (Term::Text(field), _) = subject.unfolded() else { return None };
    let is_slip = match (field, match_kind) {
        (TextField::Host, _) | (TextField::Path, MatchKind::Part) => true,
        // A rule may search the query string for SQL, such as `/*` or `count(*)`.
        (TextField::Uri | TextField::RawUri | TextField::Url, MatchKind::Part) => {
            constant.contains(char::is_alphanumeric) && !constant.contains([' ', '(', '!', '|'])
        }
        // `*` alone is the target of `OPTIONS *`.
        (TextField::Path | TextField::Uri | TextField::RawUri | TextField::Url, _) => constant != "*",
        _ => false,
    };
    is_slip.then(|| {
        let pattern = constant.split('*').map(regex::escape).collect::<Vec<_>>().join(".*").replace(r"\-", "-");
        let pattern = match match_kind {
            MatchKind::Whole => format!("^{pattern}$"),
            MatchKind::Start => format!("^{pattern}"),
            MatchKind::Part => pattern,
        };
        let help = format!(
            "use the regex `{pattern}`, with `matches` or a custom rule's `match_type: Regex`; \
             in a regex, `[*]` is an asterisk"
        );
        (format!("the `*` in `{constant}` is not a wildcard, and matches only an asterisk"), help)
    })
}
