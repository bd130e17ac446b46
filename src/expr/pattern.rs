//! Compiles and runs the regexes in rules. They run in linear time, except that look-around needs backtracking, which
//! runs under a step limit.

mod literals;
mod translate;

use std::sync::OnceLock;

use fancy_regex::{Assertion, Expr, LookAround};
use regex::{Regex, RegexBuilder};

use super::error::{EvalError, Outcome};
pub use literals::Literals;
pub use translate::linear_syntax;
use translate::translate;

const MAX_PATTERN_LENGTH: usize = 16 << 10;
const MAX_PROGRAM_SIZE: usize = 4 << 20;

/// Pairs of a maximum text length and the backtracking steps allowed on such a text, for a pattern in which one step
/// can scan the whole text. The product of the two bounds the time.
const LONG_STEP_BUDGETS: [(usize, usize); 4] =
    [(1 << 10, 100_000), (16 << 10, 20_000), (256 << 10, 1_000), (usize::MAX, 50)];
/// The backtracking steps allowed on a text of any length, for a pattern in which every step is short.
const SHORT_STEP_BUDGET: usize = 1_000_000;

/// A compiled regex, which runs on the cheapest engine that supports it.
#[derive(Debug)]
pub struct Pattern {
    /// The regex as it was written, with `(?i)` in front if it ignores case, and `(?s)` if a dot matches a line break.
    pub source: String,
    engine: Engine,
    literals: Option<Literals>,
    flags_length: usize,
    /// The same without `(?s)`. Few texts have a line break, so it is built on first use.
    within_lines: OnceLock<Option<Box<Engine>>>,
}

#[derive(Debug)]
enum Engine {
    Linear(Regex),
    /// `X(?<!a|b)$`, which is true wherever `X$` is and `(?:a|b)$` is not.
    ForbiddenSuffix {
        start: Option<Regex>,
        suffix: Regex,
    },
    Backtracking {
        source: String,
        has_long_steps: bool,
        by_budget: Box<[OnceLock<Option<fancy_regex::Regex>>; 4]>,
    },
}

impl Engine {
    fn new(written: &str, flags: &str) -> Result<Self, String> {
        if written.len() > MAX_PATTERN_LENGTH {
            return Err(format!("the regex is longer than {} KiB", MAX_PATTERN_LENGTH >> 10));
        }
        let written = without_leading_wildcard(written);
        let linear_error = match linear(&format!("{flags}{}", linear_syntax(written))) {
            Ok(regex) => return Ok(Self::Linear(regex)),
            Err(error) => error,
        };
        if !["(?=", "(?!", "(?<=", "(?<!", "(?>"].iter().any(|opener| written.contains(opener)) {
            return Err(linear_error);
        }
        let source = format!("{flags}{}", translate(written, false));
        let tree = Expr::parse_tree(&source).map_err(|error| format!("invalid regex: {error}"))?.expr;
        if tree.has_descendant_or_self(|node| !is_regular(node) && !needs_backtracking(node)) {
            return Err("invalid regex: only RE2 syntax, look-around and atomic groups are supported".into());
        }
        if let Some((start, suffix)) = forbidden_suffix(&tree) {
            return Ok(Self::ForbiddenSuffix {
                start: start.as_deref().map(linear).transpose()?,
                suffix: linear(&suffix)?,
            });
        }
        backtracking(&source, 1).map_err(|error| format!("invalid regex: {error}"))?;
        let has_long_steps = tree.has_descendant_or_self(|node| matches!(node, Expr::Repeat { hi: 65.., .. }));
        Ok(Self::Backtracking { source, has_long_steps, by_budget: Box::default() })
    }

    fn is_match(&self, text: &str) -> Outcome {
        match self {
            Self::Linear(regex) => Ok(regex.is_match(text)),
            Self::ForbiddenSuffix { start, suffix } => {
                Ok(!suffix.is_match(text) && start.as_ref().is_none_or(|start| start.is_match(text)))
            }
            Self::Backtracking { source, has_long_steps, by_budget } => {
                let tier =
                    if *has_long_steps { LONG_STEP_BUDGETS.partition_point(|budget| budget.0 < text.len()) } else { 0 };
                let steps = if *has_long_steps { LONG_STEP_BUDGETS[tier].1 } else { SHORT_STEP_BUDGET };
                let regex = by_budget[tier].get_or_init(|| backtracking(source, steps).ok());
                regex.as_ref().and_then(|regex| regex.is_match(text).ok()).ok_or(EvalError::OverBudget)
            }
        }
    }
}

impl Pattern {
    /// `flags` is empty or has the form `(?i)(?s)`.
    pub fn new(written: &str, flags: &str) -> Result<Self, String> {
        let engine = Engine::new(written, flags)?;
        let literals = match &engine {
            Engine::Linear(regex) => regex_syntax::parse(regex.as_str()).ok().and_then(|tree| Literals::of(&tree)),
            _ => None,
        };
        Ok(Self {
            source: format!("{flags}{written}"),
            engine,
            literals,
            flags_length: flags.len(),
            within_lines: OnceLock::new(),
        })
    }

    pub fn literals(&self) -> Option<&Literals> {
        self.literals.as_ref()
    }

    pub fn uses_look_around(&self) -> bool {
        !matches!(self.engine, Engine::Linear(_))
    }

    /// Whether it ends in a negative look-behind that cannot fail, because no `$` keeps the search from stopping early.
    pub fn ends_in_unanchored_look_behind(&self) -> bool {
        let Engine::Backtracking { source, .. } = &self.engine else { return false };
        let Ok(tree) = Expr::parse_tree(source) else { return false };
        let parts =
            if let Expr::Concat(parts) = &tree.expr { parts.as_slice() } else { std::slice::from_ref(&tree.expr) };
        let is_look_behind = |part: &&Expr| matches!(part, Expr::LookAround(_, LookAround::LookBehindNeg));
        let start = &parts[..parts.len() - parts.iter().rev().take_while(is_look_behind).count()];
        start.len() < parts.len()
            && matches!(start.last(), None | Some(Expr::Empty | Expr::Repeat { hi: usize::MAX, .. }))
    }

    pub fn is_match(&self, text: &str) -> Outcome {
        self.engine.is_match(text)
    }

    /// It is ambiguous if it depends on whether a dot matches a line break. A line break then neither hides a text from
    /// a rule that refuses, nor passes a rule that checks a value with `^.+$`.
    pub fn matches_in_every_reading(&self, text: &str) -> Outcome {
        let outcome = self.is_match(text)?;
        let (flags, written) = self.source.split_at(self.flags_length);
        let Some(flags) = flags.strip_suffix("(?s)").filter(|_| text.contains('\n') && written.contains('.')) else {
            return Ok(outcome);
        };
        let within_lines = self.within_lines.get_or_init(|| Engine::new(written, flags).ok().map(Box::new));
        let other = within_lines.as_ref().map_or(Ok(outcome), |engine| engine.is_match(text))?;
        if other == outcome { Ok(outcome) } else { Err(EvalError::Ambiguous) }
    }
}

fn linear(source: &str) -> Result<Regex, String> {
    RegexBuilder::new(source).size_limit(MAX_PROGRAM_SIZE).build().map_err(|error| match error {
        // The lines before the last repeat the pattern, in its translated form.
        regex::Error::Syntax(report) => {
            format!("invalid regex: {}", report.lines().last().unwrap_or_default().trim_start_matches("error: "))
        }
        _ => format!("the regex is larger than {} MiB once compiled", MAX_PROGRAM_SIZE >> 20),
    })
}

fn backtracking(source: &str, steps: usize) -> fancy_regex::Result<fancy_regex::Regex> {
    fancy_regex::RegexBuilder::new(source)
        .backtrack_limit(steps)
        .delegate_size_limit(MAX_PROGRAM_SIZE)
        .seek(true)
        .build()
}

/// Drops a leading `.*`. A search can start anywhere without it, and backtracking through it from every start takes
/// quadratic time.
fn without_leading_wildcard(pattern: &str) -> &str {
    let rest = pattern.strip_prefix(".*?").or_else(|| pattern.strip_prefix(".*"));
    rest.filter(|rest| !rest.starts_with(['*', '+', '?', '{'])).unwrap_or(pattern)
}

fn is_regular(node: &Expr) -> bool {
    use Expr::*;
    matches!(
        node,
        Empty | Any { .. } | Literal { .. } | Concat(_) | Alt(_) | Group(_) | Repeat { .. } | Delegate { .. }
    )
}

fn needs_backtracking(node: &Expr) -> bool {
    matches!(node, Expr::LookAround(..) | Expr::AtomicGroup(_) | Expr::Assertion(_))
}

/// Splits `START(?<!SUFFIX)$` into the regexes `START$` and `SUFFIX$`, which need no backtracking.
fn forbidden_suffix(tree: &Expr) -> Option<(Option<String>, String)> {
    let Expr::Concat(parts) = tree else { return None };
    let [start @ .., Expr::LookAround(suffix, LookAround::LookBehindNeg), Expr::Assertion(Assertion::EndText)] =
        parts.as_slice()
    else {
        return None;
    };
    let at_the_end = |parts: &[Expr]| {
        let mut source = String::new();
        for part in parts {
            if part.has_descendant_or_self(|node| !is_regular(node) && *node != Expr::Assertion(Assertion::StartText)) {
                return None;
            }
            source.push_str("(?:");
            part.to_str(&mut source, 0);
            source.push(')');
        }
        Some(source + "$")
    };
    Some((Some(at_the_end(start)?).filter(|_| !start.is_empty()), at_the_end(std::slice::from_ref(suffix))?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, text: &str) -> Outcome {
        Pattern::new(pattern, "").unwrap().is_match(text)
    }

    #[test]
    fn patterns_mean_what_they_mean_in_re2() {
        for (pattern, text, expected) in [
            (r"\<script\>", "<script>", true),
            (r"\<script\>", "a script", false),
            (r"[;&&|]", "&", true),
            (r"[[]", "[", true),
            (r"[]a]", "]", true),
            (r"^[[:alpha:]]+$", "abc", true),
            (r"^\d$", "٣", false),
            (r"^[\w-.]+$", "a-b.c", true),
            (r"\bid\b", "éid", true),
            (r"\Bid", "said", true),
            (r"a\Z", "a", true),
            (r"[!--]", "'", true),
            (r"^[+--]{3}$", "+,-", true),
            (r"^[--/]$", ".", true),
            (r"^[a-c-]+[-x]$", "a--", true),
            (r"\${jndi|{{", "a{{", true),
            (r"^\p{Greek}\x{2E}$", "λ.", true),
            (r"^\Qa.[\E$", "a.[", true),
        ] {
            assert_eq!(matches(pattern, text), Ok(expected), "{pattern} on {text}");
        }
    }

    #[test]
    fn the_forbidden_ending_idiom_needs_no_budget() {
        let long = "/a".repeat(500_000);
        for start in [".*", "^.*", "(?i).*", "^/(a|b)/.*"] {
            let pattern = format!("{start}(?<!jpg|css|js)$");
            assert_eq!([&long, &format!("{long}.js")].map(|text| matches(&pattern, text)), [Ok(true), Ok(false)]);
        }
        assert_eq!(matches("^/b/.*(?<!js)$", &long), Ok(false));
        assert_eq!(matches("(?i)/A/.*(?<!js)$", &long), Ok(true));
        assert_eq!(matches("(?i).*(?<!js)$", "/a.JS"), Ok(false));
    }

    #[test]
    fn ordinary_look_around_fits_the_budget_on_a_long_url() {
        let long = format!("/{}.php", "a".repeat(8192));
        assert_eq!(matches(r"^(?!/api/).*\.php$", &long), Ok(true));
        assert_eq!(matches(r".*\.(?!php)\w+$", &long), Ok(false));
        assert_eq!(matches(r"^.*(?<!\.php)$", &long), Ok(false));
    }

    #[test]
    fn runaway_backtracking_stops() {
        assert_eq!(matches(r"^((?=a)a|(?!b)a)*(?<!a)$", &"a".repeat(200)), Err(EvalError::OverBudget));
    }
}
