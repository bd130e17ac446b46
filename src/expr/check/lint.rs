//! Warns about comparisons that are valid but will not match what their author meant.

use super::Checker;
use super::wildcard::literal_asterisk;
use crate::expr::field::TextField;
use crate::expr::fold::Fold;
use crate::expr::tree::Term;
use crate::expr::{List, NonAddress, Pattern, Span};
use crate::facts::geo::{self, BUILT_IN_OWNER_TYPES, GeoField, OWNER_TYPES};
use crate::facts::user_agent::{CLIENT_TYPES, DEVICE_TYPES};
use crate::util::suggest;

const METHODS: [&str; 22] = [
    "GET",
    "HEAD",
    "POST",
    "PUT",
    "PATCH",
    "DELETE",
    "OPTIONS",
    "TRACE",
    "CONNECT",
    "QUERY",
    "PROPFIND",
    "PROPPATCH",
    "MKCOL",
    "COPY",
    "MOVE",
    "LOCK",
    "UNLOCK",
    "REPORT",
    "SEARCH",
    "PURGE",
    "TRACK",
    "DEBUG",
];

/// How much of a field a constant must match: all of it, its start or any part.
#[derive(Clone, Copy, PartialEq)]
pub enum MatchKind {
    Whole,
    Start,
    Part,
}

impl Checker<'_> {
    pub(super) fn lint_pattern(&mut self, subject: &Term, pattern: &Pattern, span: &Span) {
        self.lint_owner_type(subject, &pattern.source, span, |known| pattern.is_match(known) == Ok(true));
        if pattern.ends_in_unanchored_look_behind() {
            let message = "this look-behind excludes nothing, because the match can end before the end of the string";
            self.warn(span, message, "put `$` after it");
        }
        let pattern: &str = &pattern.source;
        // A rule that looks for double-encoded path traversal uses these escapes on purpose.
        let is_intended = ["%2e", "%2f", "%5c"].iter().any(|escape| pattern.to_ascii_lowercase().contains(escape));
        if let Term::Text(field) = subject
            && !is_intended
            && let Some((message, help)) = needless_escape(field, pattern)
        {
            self.warn(span, message, help);
        }
    }

    pub(super) fn lint_constant(&mut self, subject: &Term, match_kind: MatchKind, constant: &str, span: &Span) {
        let finding = match subject {
            _ if constant.is_empty() => None,
            Term::Folded(Fold::LowerAscii, inner) if constant.bytes().any(|byte| byte.is_ascii_uppercase()) => {
                let keeps_case = !matches!(&**inner, Term::Text(field) if field.fold() != Fold::Exact);
                let message = format!("`{constant}` has upper-case letters, but is compared with a lower-case string");
                keeps_case.then(|| (message, "write it in lower case".into()))
            }
            Term::Text(field) if match_kind == MatchKind::Whole => {
                unknown_value(field, constant).or_else(|| impossible_value(field, match_kind, constant))
            }
            Term::Text(field) => impossible_value(field, match_kind, constant),
            _ => None,
        };
        if let Some((message, help)) = literal_asterisk(subject, match_kind, constant) {
            self.warn(span, message, help);
        }
        match finding {
            Some((message, help)) => self.warn(span, message, help),
            None => self.lint_owner_type_constant(subject, match_kind, constant, span),
        }
    }

    pub(super) fn lint_list(&mut self, subject: &Term, match_kind: MatchKind, list: &List, span: &Span) {
        if let Some((message, help)) = list.entries().find_map(|entry| literal_asterisk(subject, match_kind, entry)) {
            self.warn(span, message, help);
        }
        if self.is_built_in_owner_type(subject) {
            list.entries().for_each(|entry| self.lint_owner_type_constant(subject, match_kind, entry, span));
        }
    }

    /// Warns if a list is searched as text, when its file's lines may have been meant whole.
    pub(super) fn lint_extracted(&mut self, list: &List, span: &Span) {
        if list.is_extracted {
            let message = "only the IP addresses in this list's file are its entries, and not the whole lines";
            let help = "give the list `format: lines` to keep each line whole, or `format: addresses` if this is meant";
            self.warn(span, message, help);
        }
    }

    /// Warns if one bad entry makes a list of addresses a list of strings.
    pub(super) fn lint_non_address(&mut self, list: &List, non_address: &NonAddress, span: &Span) {
        let is_range = |entry: &str| entry.contains(['/', '-']) && entry.starts_with(|c: char| c.is_ascii_hexdigit());
        if non_address.is_exception && list.entries().any(is_range) {
            let message = format!("this list is compared as strings, so its ranges match no address; {non_address}");
            self.warn(span, message, "correct the entry, or give the list `format: lines`");
        }
    }

    fn lint_owner_type_constant(&mut self, subject: &Term, match_kind: MatchKind, constant: &str, span: &Span) {
        self.lint_owner_type(subject, constant, span, |known| {
            let wanted = TextField::OwnerType.fold().apply(constant.into());
            match match_kind {
                MatchKind::Whole => wanted.is_empty() || known == wanted,
                MatchKind::Start => known.starts_with(&*wanted),
                MatchKind::Part => known.contains(&*wanted),
            }
        });
    }

    /// Warns if no client can have the owner type that is looked for. A negated test of it would match everyone.
    fn lint_owner_type(&mut self, subject: &Term, written: &str, span: &Span, matches: impl Fn(&str) -> bool) {
        if self.is_built_in_owner_type(subject) && !BUILT_IN_OWNER_TYPES.into_iter().any(matches) {
            let message =
                format!("no loaded GeoIP database provides `whois.owner_type`, so `{written}` matches no client");
            let help = "only `hosting services` and `reserved` are built in; add a database, as in \
                        `geoip: {databases: [GeoIP2-Enterprise.mmdb]}`";
            self.warn(span, message, help);
        }
    }

    fn is_built_in_owner_type(&self, subject: &Term) -> bool {
        matches!(subject.unfolded().0, Term::Text(TextField::OwnerType))
            && self.scope.geo.is_built_in(GeoField::OwnerType)
    }
}

fn unknown_value(field: &TextField, constant: &str) -> Option<(String, String)> {
    let (what, known): (_, &[&str]) = match field {
        TextField::Country if !geo::is_country_code(constant) => {
            let help = if constant.eq_ignore_ascii_case("UK") {
                "the United Kingdom is `GB`"
            } else {
                "write a two-letter ISO 3166-1 code, such as `DE`"
            };
            return Some((format!("`{constant}` is not a country code"), help.into()));
        }
        TextField::Method => ("an HTTP method", &METHODS),
        TextField::ProfilingStatus => ("a known profiling status", &["idle", "profiling error"]),
        TextField::Scheme => ("a scheme", &["http", "https"]),
        TextField::HttpVersion => ("an HTTP version", &["1.0", "1.1", "2.0"]),
        TextField::OwnerType => ("an owner type", &OWNER_TYPES),
        TextField::ClientType => ("a known client type", &CLIENT_TYPES),
        TextField::DeviceType => ("a known device type", &DEVICE_TYPES),
        _ => return None,
    };
    let is_known = known.contains(&&*field.fold().apply(constant.into()));
    (!is_known).then(|| (format!("`{constant}` is not {what}"), suggest::advice(constant, known.iter().copied())))
}

fn needless_escape(field: &TextField, constant: &str) -> Option<(String, String)> {
    let is_escape = |bytes: &[u8]| bytes[0] == b'%' && bytes[1..].iter().all(u8::is_ascii_hexdigit);
    let is_decoded = matches!(field, TextField::Path | TextField::Uri | TextField::Url | TextField::Query);
    (is_decoded && constant.as_bytes().windows(3).any(is_escape)).then(|| {
        let message =
            "this field is already percent-decoded, so it contains an escape only if the client encoded it twice";
        (message.into(), "write the character itself, or use `request.raw_uri`".into())
    })
}

fn impossible_value(field: &TextField, match_kind: MatchKind, constant: &str) -> Option<(String, String)> {
    use TextField::*;
    let (message, help) = match field {
        Path | Uri if match_kind != MatchKind::Part && !constant.starts_with(['/', '*']) => {
            ("a path always starts with a slash", format!("write '/{constant}'"))
        }
        Path if constant.contains('?') => ("the path does not include the query string", "use `request.uri`".into()),
        Path if constant.contains("../") || constant.contains("//") => (
            "the path is normalised: dot segments are resolved and repeated slashes are merged",
            "use `request.raw_uri`".into(),
        ),
        Host if constant.contains(':') && !constant.starts_with('[') => {
            ("the host does not include the scheme or the port", "leave them out".into())
        }
        UploadExtension if constant.starts_with('.') => {
            ("the extension does not include the dot", format!("write '{}'", &constant[1..]))
        }
        _ => return needless_escape(field, constant),
    };
    Some((message.into(), help))
}
