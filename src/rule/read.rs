//! Reads a rule from YAML or JSON, checks it, and compiles its condition.

use super::expression::{Expression, SourceMap};
use super::{Action, Kind, Policy, RuleDefinition, conditions};
use crate::document::{Fields, Location, Node, Problem, Problems};
use crate::expr::{Condition, Phase, Scope};
use crate::schema::read::{boolean, integer, one_of, parsed, string};
use crate::schema::{Context, Reader, Section, matching, open, section, text};

/// The actions and the kinds of condition that a firewall rule may have.
pub const FIREWALL_ACTIONS: [&str; 2] = ["allow", "block"];
pub const FIREWALL_CONDITIONS: [&str; 2] = ["ip", "ip_range"];

section! {
    pub struct RuleKeys {
        /// The name under which the rule appears in events.
        name: String = parsed(valid_name).in_api(matching(1, 100, r#"^[A-Za-z0-9\s.:'";<>?&|\\]+$"#)).required(),
        /// A note for whoever reads the rule.
        description: String = string().in_api(text(0, 100)).or_default(),
        /// Whether the rule runs.
        enabled: bool = boolean().default(true),
        /// What happens when the rule matches.
        action: Option<Action> = Action::reader().map(Some).required(),
        /// The condition, in CEL or Gcore's dialect of it.
        source: Option<Expression> = Reader::new(text(1, usize::MAX), read_source),
        /// The phase in which the rule runs.
        phase: Option<(Phase, Location)> = one_of(Phase::NAMED).located(),
        /// An alternative to `source`. All conditions must match.
        conditions: Option<(Expression, bool)> = conditions::reader(),
        /// Makes this a firewall rule, which matches only on the IP address and runs before all others.
        firewall: Option<(bool, Location)> = boolean().located(),
        /// The rule id. By default it is derived from the name.
        id: Option<u64> = integer(1..=i64::MAX as u64),
        /// Makes the rule a policy with this slug, so that `policies` can set its mode.
        policy: Option<String> = parsed(valid_slug),
        /// On API paths, the policy responds with 429 above this many requests a minute, instead of challenging.
        api_rate: u32 = integer(0..=u32::MAX).or_default(),
    }
}

impl RuleDefinition {
    pub fn read(node: &Node, scope: Scope<'_>, problems: &mut Problems) -> Option<Self> {
        problems.in_rule(node.peek("name").and_then(Node::as_text), |problems| {
            let fields = open(node, RuleKeys::keys(), problems)?;
            let errors = problems.errors();
            let keys = Context::literal(problems, |cx| RuleKeys::from_fields(&fields, cx));
            if let (None, Some(rate)) = (fields.get("policy"), fields.get("api_rate")) {
                problems.refuse::<()>(&rate.location, "`api_rate` is allowed only in a rule that has `policy`");
            }
            let phase = phase(&keys, &fields, problems);
            let kind = kind(&keys, &fields, phase, problems);
            check_has_one_condition(&fields, problems)?;
            let source = keys.source.or(keys.conditions.map(|(expression, _)| expression))?;
            let mut diagnostics = Vec::new();
            // If the phase is invalid, compile for the last one, where every member is readable, so that other mistakes
            // still show.
            let condition =
                Condition::compile(&source.text, phase.unwrap_or(Phase::BodyFilter), scope, &mut diagnostics);
            for diagnostic in diagnostics {
                let location = source.location_of(&diagnostic.span);
                problems.add(diagnostic.into_problem(&location));
            }
            let definition = Self {
                written_id: keys.id,
                name: keys.name,
                description: keys.description,
                kind: kind?,
                enabled: keys.enabled,
                phase: phase?,
                condition: condition?,
                action: keys.action?,
                source,
                policy: keys.policy.map(|slug| Policy::new(slug, keys.api_rate)),
                written: node.clone(),
            };
            (problems.errors() == errors).then_some(definition)
        })
    }
}

fn kind(keys: &RuleKeys, fields: &Fields<'_>, phase: Option<Phase>, problems: &mut Problems) -> Option<Kind> {
    let conditions = fields.get("conditions");
    let Some((true, location)) = &keys.firewall else {
        return Some(if conditions.is_some() { Kind::Custom } else { Kind::Advanced });
    };
    let is_on_address = match conditions.map(Node::one_or_many) {
        Some([only]) => only.entries(problems)?.iter().all(|entry| FIREWALL_CONDITIONS.contains(&entry.key.as_str())),
        _ => false,
    };
    if is_on_address && FIREWALL_ACTIONS.contains(&keys.action.as_ref()?.name()) && phase? == Phase::Access {
        return Some(Kind::Firewall);
    }
    problems.refuse(
        location,
        "a firewall rule must have exactly one `ip` or `ip_range` condition, \
         and must allow or block in the access phase",
    )
}

fn valid_name(name: &str) -> Result<String, String> {
    match name.trim() {
        "" => Err("the name is empty".into()),
        name if name.chars().any(char::is_control) => Err("the name must be one line of printable text".into()),
        name => Ok(name.to_owned()),
    }
}

fn valid_slug(slug: &str) -> Result<String, String> {
    let is_valid = !slug.is_empty() && slug.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    is_valid.then(|| slug.to_owned()).ok_or("write a slug of lower-case letters, digits and hyphens".into())
}

fn read_source(node: &Node, cx: &mut Context<'_>) -> Option<Expression> {
    let Some(text) = node.as_text() else {
        let problem = Problem::error("`source` must be a string, but YAML read this as a list or a map");
        cx.problems.add(problem.at(&node.location).help("put the expression in double quotes"));
        return None;
    };
    Some(Expression { text: text.to_owned(), source_map: SourceMap::Source(node.location.clone()) })
}

fn check_has_one_condition(fields: &Fields<'_>, problems: &mut Problems) -> Option<()> {
    match (fields.get("source"), fields.entry("conditions")) {
        (Some(_), Some(conditions)) => {
            problems.refuse(&conditions.location, "a rule can have `source` or `conditions`, not both")
        }
        (None, None) if !fields.misspells("source") && !fields.misspells("conditions") => {
            problems.refuse(fields.location, "the rule needs `source` or `conditions`")
        }
        _ => Some(()),
    }
}

fn phase(keys: &RuleKeys, fields: &Fields<'_>, problems: &mut Problems) -> Option<Phase> {
    let redacts = matches!(keys.action, Some(Action::Redact(_)));
    let phase = match &keys.phase {
        None if fields.get("phase").is_some() => return None,
        None if redacts => Phase::BodyFilter,
        None => Phase::Access,
        Some((Phase::Access | Phase::HeaderFilter, location)) if redacts => {
            return problems.refuse(location, "`redact` works only in the body_filter phase");
        }
        Some((phase, _)) => *phase,
    };
    let reads_response = matches!(keys.conditions, Some((_, true)));
    Some(if reads_response { phase.max(Phase::HeaderFilter) } else { phase })
}
