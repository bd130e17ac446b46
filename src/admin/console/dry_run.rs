//! Compiles the editor's draft of a rule, and runs it with the domain's other rules on a sample request. The run has
//! its own state, so no live counter changes.

use std::sync::Arc;

use axum::http::Method;
use serde_json::{Value, json};

use crate::admin::error::ApiError;
use crate::admin::operation::{ApiRequest, Operation};
use crate::admin::{contract, domains};
use crate::config::{self, Config, DomainPlan};
use crate::control::ControlPlane;
use crate::document::{self, Node, Problems, Severity, Source};
use crate::engine::Status;
use crate::expr::{Condition, Diagnostic, Phase};
use crate::rule::lint::Lint;
use crate::rule::{Kind, Rule, RuleDefinition};
use crate::schema::{FieldError, Schema, Validator, defaulted, integer, optional, required};
use crate::util::time::Timestamp;
use crate::workbench::simulation::explain::explain;
use crate::workbench::simulation::{self, Simulator};

/// How many bytes of the expression are shown on each side of an error.
const EXCERPT_CONTEXT: usize = 40;

pub fn operation() -> Operation {
    let fields = vec![
        required("rule", Schema::Any),
        optional("replaces", integer(1, i64::MAX)),
        optional("sample", Schema::Any),
        defaulted("repeat", integer(1, 10_000), 1),
    ];
    Operation::unlocked(Method::POST, "/domains/{domain_id}/trial", "", dry_run)
        .request_body(Schema::Object(fields))
        .returns(Schema::Null)
}

fn node_of(value: &Value, problems: &mut Problems) -> Option<Node> {
    document::parse_json(&Source::new("draft", format!("{value:#}")), problems).ok()
}

/// The excerpt has three parts: the text before the error, the error itself, and the text after it.
fn diagnostic_json(source: &str, Diagnostic { severity, span, message, help }: Diagnostic) -> Value {
    let (from, to) = (
        source.floor_char_boundary(span.start.saturating_sub(EXCERPT_CONTEXT)),
        source.floor_char_boundary(span.end + EXCERPT_CONTEXT),
    );
    let excerpt = [from..span.start, span.clone(), span.end..to].map(|part| source.get(part).unwrap_or_default());
    json!({"is_error": severity == Severity::Error, "message": message, "help": help, "excerpt": excerpt})
}

/// Compiles the expression on its own, so that each error's position is in the expression's text.
fn expression_problems(draft: &Value, config: &Config) -> Vec<Value> {
    let (Some(source), mut found) = (draft["source"].as_str(), Vec::new()) else { return Vec::new() };
    let phase =
        Phase::NAMED.into_iter().find(|(name, _)| draft["phase"] == *name).map_or(Phase::Access, |(_, phase)| phase);
    Condition::compile(source, phase, config.scope(), &mut found);
    found.into_iter().map(|diagnostic| diagnostic_json(source, diagnostic)).collect()
}

/// The keys and indexes that lead to what is written at `offset`, so that the form can point at a condition.
fn path_to(node: &Node, offset: usize) -> Vec<Value> {
    let step = match &node.value {
        document::Value::Map(entries) => {
            let entry = entries.iter().rfind(|entry| entry.location.span.start <= offset);
            entry.map(|entry| (entry.key.as_str().into(), &entry.node))
        }
        document::Value::List(items) => {
            let item = items.iter().enumerate().rfind(|(_, item)| item.location.span.start <= offset);
            item.map(|(index, item)| (index.into(), item))
        }
        _ => None,
    };
    step.map_or_else(Vec::new, |(step, inner)| [vec![step], path_to(inner, offset)].concat())
}

/// Where the draft's conditions exceed the API's limits. Such a draft may compile, but it cannot be saved.
fn limit_errors(draft: &Value) -> Vec<FieldError> {
    let (Some(conditions), mut validator) = (draft.get("conditions"), Validator::new()) else { return Vec::new() };
    let kind = if draft["firewall"] == true { Kind::Firewall } else { Kind::Custom };
    for field in contract::rule(kind).iter().filter(|field| field.name == "conditions") {
        validator.check(field.name, &field.schema, conditions);
    }
    validator.errors
}

fn dry_run(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let live_config = control.lock();
    let (config, mut problems) = (live_config.config.clone(), Problems::default());
    let domain = domains::in_config(&config, request)?;
    let mut plan = DomainPlan { status: Status::Active, ..live_config.plan(domain) };
    drop(live_config);

    let mut reported = expression_problems(&request.body["rule"], &config);
    let written = node_of(&request.body["rule"], &mut problems);
    let draft = written.as_ref().and_then(|node| RuleDefinition::read(node, config.scope(), &mut problems));
    let draft = draft.filter(|_| problems.errors() == 0).map(|mut definition| {
        definition.enabled = true;
        let rules = &mut plan.rules;
        let position = rules.iter().position(|known| request.body["replaces"] == known.id);
        let rule = Arc::new(Rule::new(position.map_or(0, |position| rules[position].id), definition.into()));
        let at = position.unwrap_or(rules.len());
        rules.splice(at..position.map_or(at, |position| position + 1), [rule.clone()]);
        let all = plan.rules_to_run(&config);
        Lint::new(&all, config.scope()).warnings(&rule).into_iter().for_each(|warning| problems.add(warning));
        rule
    });
    let in_expression = reported.len();
    for problem in problems.iter() {
        let Some(location) = problem.location.as_ref().filter(|location| location.source.name == "draft") else {
            continue;
        };
        if reported[..in_expression].iter().all(|known| known["message"] != problem.message) {
            reported.push(json!({
                "is_error": problem.severity == Severity::Error, "message": problem.message, "help": problem.help,
                "loc": written.as_ref().map(|node| path_to(node, location.span.start)),
            }));
        }
    }
    let mut reply = json!({"problems": reported, "limit_errors": limit_errors(&request.body["rule"])});
    let Some(draft) = draft else { return Ok(reply) };
    (reply["expression"], reply["phase"]) = (draft.source.text.as_str().into(), draft.phase.name().into());
    if request.body["sample"].is_null() {
        return Ok(reply);
    }

    let mut problems = Problems::default();
    let node = node_of(&request.body["sample"], &mut problems);
    let request_spec = node.and_then(|node| config::read_exchange(&node, &mut problems));
    let error = problems.iter_errors().next().map(|problem| problem.message.clone());
    let sample = request_spec.filter(|_| error.is_none()).ok_or(error.unwrap_or_default()).and_then(|request_spec| {
        simulation::sample_for(&config, domain, &request_spec, Timestamp::now()).map_err(String::from)
    });
    match sample {
        Ok(mut sample) => {
            let (simulator, repeat) = (Simulator::new(&config, plan), request.body["repeat"].as_u64().unwrap_or(1));
            reply["draft_id"] = draft.id.into();
            reply["explanation"] =
                json!(explain(&simulator, config.scope(), &mut sample, repeat as u32, &[], Some(&draft)));
        }
        Err(reason) => reply["sample_error"] = reason.into(),
    }
    Ok(reply)
}
