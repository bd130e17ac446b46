//! The `rule-sets` and `policies` endpoints. A rule set is a preset, and a policy's id is its slug.

use std::sync::Arc;

use axum::http::Method;
use serde_json::{Value, json};

use super::error::ApiError;
use super::operation::{ApiRequest, Operation, VERSIONS};
use super::{domains, listing};
use crate::config::{PRESETS, Preset, PresetPolicy, mode_of};
use crate::control::LiveConfig;
use crate::rule::{Mode, Rule};
use crate::schema::{Schema, any_text, choice, integer, list, optional, required};

const RULE_SETS: &str = "/domains/{domain_id}/rule-sets";
const POLICY: &str = "/domains/{domain_id}/policies/{policy_id}";

pub fn operations() -> Vec<Operation> {
    let texts = |names: &[&'static str]| names.iter().map(|name| required(name, any_text())).collect::<Vec<_>>();
    let (id, mode) = (|name| required(name, integer(1, i64::MAX)), required("mode", Schema::Boolean));
    let action = required("action", choice(["Block", "Captcha", "Handshake", "Monitor", "Gateway"]));
    let policy = [texts(&["id", "name", "description", "group"]), vec![action, mode.clone(), id("rule_set_id")]];
    let policy = Schema::Object(policy.concat());
    let rule_set = vec![
        id("id"),
        required("is_active", Schema::Boolean),
        required("tags", list(Schema::Any, 0, 0)),
        required("rules", list(policy.clone(), 0, usize::MAX)),
    ];
    let rule_set = Schema::Object([rule_set, texts(&["name", "description", "resource_slug"])].concat());
    let key = |item: &Value, name: &str| item.get(name).cloned();
    vec![
        Operation::new(Method::GET, RULE_SETS, "List rule sets", |live_config, request| {
            Ok(rule_sets(live_config, request)?.into())
        })
        .returns(list(rule_set.clone(), 0, usize::MAX))
        .only_in(VERSIONS[0]),
        Operation::new(Method::GET, RULE_SETS, "List rule sets", move |live_config, request| {
            Ok(listing::page(request, rule_sets(live_config, request)?, key, Value::clone))
        })
        .query(listing::query(Vec::new(), &["id", "name"]))
        .returns(listing::page_of(rule_set))
        .only_in(VERSIONS[1]),
        Operation::new(Method::GET, "/domains/{domain_id}/policies", "List policies", move |live_config, request| {
            let rules = live_config.rules(domains::from_request(live_config, request)?);
            let policies = PresetPolicy::all().map(|policy| policy_json(policy, &rules)).collect();
            Ok(listing::page(request, policies, key, Value::clone))
        })
        .query(listing::query(vec![optional("rule_set_id", integer(1, i64::MAX))], &["id", "name"]))
        .returns(listing::page_of(policy.clone())),
        Operation::new(Method::GET, POLICY, "Get a policy", |live_config, request| {
            let rules = live_config.rules(domains::from_request(live_config, request)?);
            Ok(policy_json(from_request(request)?, &rules))
        })
        .returns(policy),
        Operation::new(Method::PATCH, POLICY, "Turn a policy on or off", |live_config, request| {
            turn(live_config, request, |_| request.body["mode"] == true)
        })
        .request_body(Schema::Object(vec![mode.clone()]))
        .always_returns(Schema::Object(vec![mode.clone()])),
        Operation::new(Method::PATCH, format!("{POLICY}/toggle"), "Toggle a policy", |live_config, request| {
            turn(live_config, request, |was_on| !was_on)
        })
        .always_returns(Schema::Object(vec![mode])),
    ]
}

/// The presets that have policies of their own, each with those policies.
pub fn by_preset() -> impl Iterator<Item = (&'static Preset, Vec<PresetPolicy>)> {
    let with_policies = |preset: &'static Preset| {
        let own: Vec<_> = PresetPolicy::all().filter(|policy| policy.preset.name == preset.name).collect();
        (!own.is_empty()).then_some((preset, own))
    };
    PRESETS.iter().filter_map(with_policies)
}

/// The policy that the request's path names.
pub fn from_request(request: &ApiRequest) -> Result<PresetPolicy, ApiError> {
    let slug = request.get("policy_id").as_str().unwrap_or_default();
    PresetPolicy::named(slug).ok_or_else(|| ApiError::not_found(format_args!("policy {slug}")))
}

fn rule_set_id(preset: &'static Preset) -> u64 {
    preset.about("id").parse().unwrap_or_default()
}

fn rule_sets(live_config: &LiveConfig, request: &ApiRequest) -> Result<Vec<Value>, ApiError> {
    let rules = live_config.rules(domains::from_request(live_config, request)?);
    let rule_sets = by_preset().map(|(preset, policies)| {
        json!({
            "id": rule_set_id(preset),
            "name": preset.about("name"),
            "description": preset.about("description"),
            "resource_slug": preset.about("resource_slug"),
            "is_active": policies.iter().any(|policy| mode_of(policy.slug, &rules) != Mode::Off),
            "tags": [],
            "rules": policies.into_iter().map(|policy| policy_json(policy, &rules)).collect::<Value>(),
        })
    });
    Ok(rule_sets.collect())
}

fn policy_json(policy: PresetPolicy, rules: &[Arc<Rule>]) -> Value {
    let mode = mode_of(policy.slug, rules);
    let action = match if mode == Mode::Monitor { "monitor" } else { policy.action() } {
        "block" => "Block",
        "captcha" => "Captcha",
        "handshake" => "Handshake",
        "monitor" => "Monitor",
        // The vendor has no action that edits a message, and this is the nearest of its names.
        _ => "Gateway",
    };
    json!({
        "id": policy.slug,
        "name": policy.name(),
        "description": policy.description(),
        "group": policy.preset.about("group"),
        "action": action,
        "mode": mode != Mode::Off,
        "rule_set_id": rule_set_id(policy.preset),
    })
}

/// `is_on` is told whether the policy is on now. One that the file monitors goes back to that when it is turned on.
fn turn(live_config: &mut LiveConfig, request: &ApiRequest, is_on: impl Fn(bool) -> bool) -> Result<Value, ApiError> {
    let config = live_config.config.clone();
    let (domain, slug) = (domains::in_config(&config, request)?, from_request(request)?.slug);
    let (current, in_file) = (mode_of(slug, &live_config.rules(domain)), mode_of(slug, &domain.rules));
    let mode = match is_on(current != Mode::Off) {
        true => [current, in_file].into_iter().find(|mode| *mode != Mode::Off).unwrap_or(Mode::Active),
        false => Mode::Off,
    };
    if mode != current {
        live_config.switch_policy(domain, slug, mode)?;
    }
    Ok(json!({"mode": mode != Mode::Off}))
}
