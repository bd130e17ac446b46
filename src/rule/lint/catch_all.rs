//! Warns about a rule that decides every request, unless it is the default of a domain that allows some.

use super::is_from_preset;
use crate::document::Problem;
use crate::expr::Coverage;
use crate::rule::{Effect, Kind, Rule};

/// `allow_rules` are the domain's enabled rules that allow.
pub fn warning(rule: &Rule, allow_rules: &[&Rule]) -> Option<Problem> {
    if !rule.action.kind().decides() {
        return None;
    }
    let verb = if rule.action.effect() == Effect::Allow { "allows" } else { "refuses" };
    let requests = match rule.condition.coverage() {
        Coverage::Partial => return None,
        Coverage::AllByAlternatives => {
            let message = format!("this rule {verb} every request, because one of its alternatives is always true");
            let help = "to compare with several values, write `x in ['a', 'b']` or `x not in ['a', 'b']`";
            return Some(at_condition(rule, Problem::warning(message).help(help)));
        }
        Coverage::All => "every request",
        Coverage::AllIpv4 => "every request from an IPv4 address",
    };
    if rule.action.effect() == Effect::Allow || allow_rules.iter().any(|allow| makes_exception(allow, rule)) {
        return None;
    }
    let help = match rule.kind {
        Kind::Firewall => "narrow its range, or add a firewall rule that allows the clients that may pass",
        Kind::Advanced | Kind::Custom => "narrow its condition, or add an `allow` rule for the requests that may pass",
    };
    Some(at_condition(rule, Problem::warning(format!("this rule refuses {requests}")).help(help)))
}

/// Whether the operator wrote `allow`, and it overrides `refusal`. A preset's rule says nothing about their design.
fn makes_exception(allow: &Rule, refusal: &Rule) -> bool {
    !is_from_preset(allow)
        && allow.phase <= refusal.phase
        && (allow.kind == Kind::Firewall || refusal.kind != Kind::Firewall)
}

fn at_condition(rule: &Rule, problem: Problem) -> Problem {
    problem.at(&rule.source.location_of(&(0..rule.source.text.len())))
}
