//! Finds conditions that are true for every request. It knows only the common tests, and takes any other as unknown.
//!
//! Some tests are true whatever they read, as `request.path.matches('.*')` is. For `x != 'a' or x != 'b'`, the values
//! of `x` are divided into the classes that the tests can tell apart, and one value of each class is tried.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use regex_syntax::hir::Look;

use super::field::{NumberField, TextField};
use super::fold::Fold;
use super::matcher::Matcher;
use super::pattern::{Pattern, linear_syntax};
use super::tree::{Term, Test};
use crate::util::address::{IpSet, bits};

/// A condition with more tests than this is not divided into classes, and neither is a set with more entries.
const MAX_PARTS: usize = 64;

/// Which requests a condition is sure to match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coverage {
    /// It depends on the request, or cannot be worked out.
    Partial,
    AllIpv4,
    All,
    /// All of them, because of an `or` that was surely meant to leave some out.
    AllByAlternatives,
}

impl Coverage {
    pub(super) fn of(test: &Test) -> Self {
        if is_always_true(test, false) {
            if has_alternatives(test, true) { Self::AllByAlternatives } else { Self::All }
        } else if is_always_true(test, true) {
            Self::AllIpv4
        } else {
            Self::Partial
        }
    }
}

/// A text field, and the folds that are applied to it.
type Subject<'a> = (&'a TextField, Vec<Fold>);

/// What is supposed about one thing that a condition reads.
enum Case<'a> {
    Nothing,
    Text(Subject<'a>, String),
    Address(&'a TextField, IpAddr),
    Number(NumberField, f64),
    /// The result of a test of a flag or a tag, or of a key's presence.
    Result(&'a Test, bool),
}

/// With `ignores_ipv6`, a set that has all of IPv4 counts as having every address.
fn is_always_true(test: &Test, ignores_ipv6: bool) -> bool {
    if let Test::All(tests) = test {
        return !tests.is_empty() && tests.iter().all(|test| is_always_true(test, ignores_ipv6));
    }
    let holds = |case: &Case<'_>| result(test, case, ignores_ipv6) == Some(true);
    let mut leaves = Vec::new();
    collect_leaves(test, &mut leaves);
    let holds_in_each_case = |leaf: &&Test| cases(leaf, &leaves).is_some_and(|cases| cases.iter().all(holds));
    holds(&Case::Nothing) || leaves.len() <= MAX_PARTS && leaves.iter().any(holds_in_each_case)
}

/// Whether the test is an `or` of several others, once its negations are moved inwards.
fn has_alternatives(test: &Test, is_positive: bool) -> bool {
    match test {
        Test::Not(inner) => has_alternatives(inner, !is_positive),
        Test::Any(tests) => is_positive && tests.len() > 1,
        Test::All(tests) => !is_positive && tests.len() > 1,
        _ => false,
    }
}

fn collect_leaves<'a>(test: &'a Test, leaves: &mut Vec<&'a Test>) {
    match test {
        Test::Not(inner) | Test::Each { test: inner, .. } => collect_leaves(inner, leaves),
        Test::All(tests) | Test::Any(tests) => tests.iter().for_each(|test| collect_leaves(test, leaves)),
        leaf => leaves.push(leaf),
    }
}

/// Gives `None` if the result is unknown. So is that of a test of an empty list, which may be yet to be downloaded.
fn result(test: &Test, case: &Case<'_>, ignores_ipv6: bool) -> Option<bool> {
    match (test, case) {
        (Test::Constant(value), _) => Some(*value),
        (Test::Not(inner), _) => result(inner, case, ignores_ipv6).map(|value| !value),
        (Test::Each { test, .. }, _) => result(test, case, ignores_ipv6),
        (Test::All(tests) | Test::Any(tests), _) if !tests.is_empty() => {
            let decisive = matches!(test, Test::Any(_));
            let mut outcome = Some(!decisive);
            for test in tests {
                match result(test, case, ignores_ipv6) {
                    Some(value) if value == decisive => return Some(decisive),
                    Some(_) => {}
                    None => outcome = None,
                }
            }
            outcome
        }
        (Test::Text(term, matcher), _) => text_result(term, matcher, case),
        (Test::Address(Term::Text(TextField::Ip), set), _) if ignores_ipv6 && has_all_ipv4(set) => Some(true),
        (Test::Address(Term::Text(field), set), Case::Address(supposed, ip)) if field == *supposed => {
            set.ranges().next().map(|_| set.contains(*ip))
        }
        (Test::Number(field, comparison, bound), Case::Number(supposed, value)) if field == supposed => {
            Some(comparison.holds(*value, *bound))
        }
        (_, Case::Result(supposed, value)) if is_same_test(test, supposed) => Some(*value),
        _ => None,
    }
}

fn is_same_test(a: &Test, b: &Test) -> bool {
    let is_same_name = |a: &Term, b: &Term| a.as_text().is_some() && a.as_text() == b.as_text();
    match (a, b) {
        (Test::Flag(a), Test::Flag(b)) => a == b,
        (Test::Has(map, a), Test::Has(other, b)) => map == other && is_same_name(a, b),
        (Test::Tag { name: a, user_defined }, Test::Tag { name: b, user_defined: other }) => {
            user_defined == other && is_same_name(a, b)
        }
        _ => false,
    }
}

fn has_all_ipv4(set: &IpSet) -> bool {
    let all = bits(Ipv4Addr::UNSPECIFIED.into())..=bits(Ipv4Addr::BROADCAST.into());
    let mut next = *all.start();
    for (first, last) in set.ranges() {
        if first != next {
            break;
        }
        next = last.saturating_add(1);
    }
    next > *all.end()
}

fn subject(term: &Term) -> Option<Subject<'_>> {
    let (Term::Text(field), folds) = term.unfolded() else { return None };
    Some((field, folds))
}

/// What every value of the field starts with. `OPTIONS *` is too rare to count.
fn known_start(field: &TextField) -> &'static str {
    match field {
        TextField::Path | TextField::Uri | TextField::RawUri => "/",
        TextField::Url => "http",
        _ => "",
    }
}

fn text_result(term: &Term, matcher: &Matcher, case: &Case<'_>) -> Option<bool> {
    if let Some(constant) = term.as_text() {
        return matcher.matches(constant).ok();
    }
    let subject = subject(term)?;
    let start = known_start(subject.0);
    let is_found_in = |text| matcher.matches(text) == Ok(true);
    match (matcher, case) {
        (Matcher::Contains(_) | Matcher::ContainsAny(_), _) => {
            (is_found_in(start) || *subject.0 == TextField::Url && is_found_in("://")).then_some(true)
        }
        (Matcher::Pattern(pattern), _) => (is_found_in(start) && ignores_the_rest(pattern)).then_some(true),
        (Matcher::OneOf(set), _) if set.is_empty() || set.len() > MAX_PARTS => None,
        (_, Case::Text(supposed, text)) if *supposed == subject => matcher.matches(text).ok(),
        _ => None,
    }
}

/// Whether a text that the pattern matches still matches when anything is appended to it.
fn ignores_the_rest(pattern: &Pattern) -> bool {
    let source = pattern.source.as_str();
    let ends_in_wildcard = |rest: &&str| {
        rest.trim_end_matches(')')
            .strip_suffix(['*', '+'])
            .is_some_and(|rest| rest.ends_with('.') && !rest.ends_with(r"\."))
    };
    let source = source.strip_suffix('$').filter(ends_in_wildcard).unwrap_or(source);
    let tree = regex_syntax::parse(&linear_syntax(source));
    tree.is_ok_and(|tree| tree.properties().look_set().remove(Look::Start).is_empty())
}

/// One case for each class of the values of what `leaf` reads.
fn cases<'a>(leaf: &'a Test, leaves: &[&'a Test]) -> Option<Vec<Case<'a>>> {
    Some(match leaf {
        Test::Text(term, _) => {
            let subject = subject(term)?;
            texts(&subject, leaves).into_iter().map(|text| Case::Text(subject.clone(), text)).collect()
        }
        Test::Address(Term::Text(field), _) => {
            addresses(leaves)?.into_iter().map(|ip| Case::Address(field, ip)).collect()
        }
        Test::Number(field, ..) => {
            let bounds = leaves.iter().filter_map(|leaf| match leaf {
                Test::Number(other, _, bound) if other == field => Some(*bound),
                _ => None,
            });
            let values = bounds.flat_map(|bound| [bound.next_down(), bound, bound.next_up()]);
            values.map(|value| Case::Number(*field, value)).collect()
        }
        _ => vec![Case::Result(leaf, false), Case::Result(leaf, true)],
    })
}

/// Each constant that the subject is compared with, and another text for each pair of a prefix and a suffix.
fn texts(wanted: &Subject<'_>, leaves: &[&Test]) -> Vec<String> {
    let start = known_start(wanted.0);
    let mut texts = vec![String::new()];
    let mut prefixes = vec![start];
    let mut suffixes = vec![""];
    for leaf in leaves {
        match leaf {
            Test::Text(term, matcher) if subject(term).as_ref() == Some(wanted) => match matcher {
                Matcher::Equals(text) => texts.push(text.to_string()),
                Matcher::OneOf(set) => texts.extend(set.iter().take(MAX_PARTS).map(ToString::to_string)),
                Matcher::Prefix(prefix) => prefixes.push(prefix),
                Matcher::Suffix(suffix) => suffixes.push(suffix),
                _ => {}
            },
            _ => {}
        }
    }
    for prefix in prefixes {
        texts.extend(suffixes.iter().map(|suffix| format!("{prefix}\0{suffix}")));
    }
    texts.retain(|text| text.starts_with(start));
    texts
}

/// Each address at which a range starts, or that follows one's end.
fn addresses(leaves: &[&Test]) -> Option<Vec<IpAddr>> {
    let mut starts = vec![0, bits(Ipv4Addr::UNSPECIFIED.into()), bits(Ipv4Addr::BROADCAST.into()) + 1];
    for leaf in leaves {
        if let Test::Address(_, set) = leaf {
            if set.ranges().nth(MAX_PARTS).is_some() {
                return None;
            }
            starts.extend(set.ranges().flat_map(|(first, last)| [first, last.saturating_add(1)]));
        }
    }
    Some(starts.into_iter().map(|start| Ipv6Addr::from_bits(start).to_canonical()).collect())
}
