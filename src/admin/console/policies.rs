//! The endpoints of the console's Policies view. Unlike the vendor's, they know the mode `monitor`.

use axum::http::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::views::recent_hits;
use crate::admin::error::ApiError;
use crate::admin::operation::{ApiRequest, Operation};
use crate::admin::{domains, policies};
use crate::config::{PresetPolicy, mode_of};
use crate::control::{ControlPlane, LiveConfig};
use crate::rule::Mode;
use crate::rule::lint::Lint;
use crate::schema::{Schema, choice, required};

pub fn operations() -> [Operation; 2] {
    let mode = required("mode", choice(Mode::NAMED.map(|(name, _)| name)));
    [
        Operation::unlocked(Method::GET, "/domains/{domain_id}/policies", "", list).returns(Schema::Null),
        Operation::new(Method::PUT, "/domains/{domain_id}/policies/{policy_id}", "", switch)
            .request_body(Schema::Object(vec![mode])),
    ]
}

fn list(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let hits = recent_hits(control, request)?;
    let live_config = control.lock();
    let domain = domains::from_request(&live_config, request)?;
    let rules = live_config.rules_to_run(domain);
    let lint = Lint::new(&rules, live_config.config.scope());
    let policy_json = |policy: PresetPolicy| {
        let own = || rules.iter().filter(|rule| rule.policy_slug() == Some(policy.slug));
        json!({
            "slug": policy.slug, "name": policy.name(), "description": policy.description(), "action": policy.action(),
            "mode": mode_of(policy.slug, &rules),
            "file_mode": mode_of(policy.slug, &domain.rules),
            "rule_id": own().next().map(|rule| rule.id),
            "hits": own().filter_map(|rule| hits.get(&rule.id)).sum::<u64>(),
            "warnings": own().take(1).flat_map(|rule| lint.warnings(rule)).map(|warning| warning.summary()).collect::<Value>(),
        })
    };
    let presets = policies::by_preset().map(|(preset, policies)| {
        json!({
            "preset": preset.name, "name": preset.about("name"), "description": preset.about("description"),
            "policies": policies.into_iter().map(policy_json).collect::<Value>(),
        })
    });
    Ok(presets.collect())
}

fn switch(live_config: &mut LiveConfig, request: &ApiRequest) -> Result<Value, ApiError> {
    let (config, mode) = (live_config.config.clone(), Mode::deserialize(&request.body["mode"]).unwrap_or(Mode::Off));
    live_config.switch_policy(domains::in_config(&config, request)?, policies::from_request(request)?.slug, mode)?;
    Ok(Value::Null)
}
