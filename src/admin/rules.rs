//! The endpoints for advanced, custom and firewall rules. The three kinds differ only in their fields.

use std::sync::{Arc, LazyLock};

use axum::http::{Method, StatusCode};
use regex::Regex;
use serde_json::{Value, json};
use tracing::warn;

use super::error::ApiError;
use super::operation::{ApiRequest, Operation};
use super::{contract, domains, listing};
use crate::config::DomainConfig;
use crate::control::{LiveConfig, MAX_RULES};
use crate::document::Problem;
use crate::expr::Phase;
use crate::rule::lint::Lint;
use crate::rule::{Kind, Mode, Rule};
use crate::schema::{Field, Schema, any_text, choice, integer, list, list_of, optional, record, required};

static RESPONSE_SCHEMAS: LazyLock<[Schema; 3]> =
    LazyLock::new(|| Kind::ALL.map(|kind| Schema::Object(response_fields(kind))));

fn warnings_field() -> Field {
    optional("warnings", list(any_text(), 1, usize::MAX))
}

fn response_fields(kind: Kind) -> Vec<Field> {
    let ours = vec![optional("file", any_text()), warnings_field()];
    [vec![required("id", integer(1, i64::MAX))], contract::rule(kind), ours].concat()
}

pub fn operations() -> Vec<Operation> {
    Kind::ALL.into_iter().flat_map(operations_on).chain([all_firewall_rules()]).collect()
}

/// The filters, the orderings and the paging of a list of rules.
fn list_query(kind: Kind) -> Vec<Field> {
    let mut filters = vec![
        optional("name", any_text()),
        optional("description", any_text()),
        optional("enabled", Schema::Boolean),
        optional("action", choice(contract::actions(kind).iter().map(|action| action.name))),
    ];
    filters.extend((kind == Kind::Advanced).then(|| optional("phase", choice(Phase::NAMED.map(|(name, _)| name)))));
    let keys: Vec<_> = ["id"].into_iter().chain(filters.iter().map(|filter| filter.name)).collect();
    listing::query(filters, &keys)
}

fn all_firewall_rules() -> Operation {
    let list_all = |live_config: &mut LiveConfig, request: &ApiRequest| {
        let rules = live_config.config.domains.iter().flat_map(|domain| {
            let own = live_config.rules(domain).into_iter().filter(|rule| rule.kind == Kind::Firewall);
            own.map(move |rule| (domain, rule))
        });
        let key = |(domain, rule): &(&DomainConfig, Arc<Rule>), name: &str| match name {
            "domain_ids" => Some(domain.id.into()),
            _ => list_key(rule, name),
        };
        Ok(listing::page(request, rules.collect(), key, |(domain, rule)| {
            let mut json = to_json(live_config, domain, rule);
            json["domain"] = json!({"id": domain.id, "name": domain.names[0]});
            json
        }))
    };
    let fields = [response_fields(Kind::Firewall), vec![required("domain", record("name", "id", []))]].concat();
    Operation::new(Method::GET, "/firewall-rules", "List every domain's firewall rules", list_all)
        .query([list_query(Kind::Firewall), vec![optional("domain_ids", list_of(integer(1, i64::MAX)))]].concat())
        .returns(listing::page_of(Schema::Object(fields)))
}

fn operations_on(kind: Kind) -> Vec<Operation> {
    let (name, response) = (kind.name(), || RESPONSE_SCHEMAS[kind as usize].clone());
    let all = format!("/domains/{{domain_id}}/{name}-rules");
    let one = format!("{all}/{{rule_id}}");
    let changes = contract::rule(kind).into_iter().map(Field::in_update).collect();
    let ids = |name, min| Schema::Object(vec![required(name, list(integer(i64::MIN, i64::MAX), min, MAX_RULES))]);
    vec![
        Operation::new(Method::GET, &all, format!("List {name} rules"), move |live_config, request| {
            list_rules(kind, live_config, request)
        })
        .query(list_query(kind))
        .returns(listing::page_of(response())),
        Operation::new(Method::POST, &all, format!("Create a rule ({name})"), move |live_config, request| {
            let mut body = request.body.clone();
            if kind == Kind::Firewall {
                body["firewall"] = true.into();
            }
            put_rule(live_config, request, None, body)
        })
        .request_body(Schema::Object(contract::rule(kind)))
        .creates(response()),
        Operation::new(Method::GET, &one, format!("Get a rule ({name})"), move |live_config, request| {
            let domain = domains::from_request(live_config, request)?;
            Ok(to_json(live_config, domain, &*find_rule(kind, live_config, domain, request)?))
        })
        .returns(response()),
        Operation::new(Method::PATCH, &one, format!("Update a rule ({name})"), move |live_config, request| {
            update_rule(kind, live_config, request, &request.body)
        })
        .request_body(Schema::Object(changes))
        .returns(response()),
        Operation::new(
            Method::PATCH,
            format!("{one}/{{action}}"),
            format!("Enable or disable a rule ({name})"),
            move |live_config, request| {
                let mut reply = json!({"enabled": request.get("action") == "enable"});
                if let Some(warnings) = update_rule(kind, live_config, request, &reply)?.get("warnings") {
                    reply["warnings"] = warnings.clone();
                }
                Ok(reply)
            },
        )
        .returns(Schema::Object(vec![required("enabled", Schema::Boolean), warnings_field()])),
        Operation::new(Method::DELETE, &one, format!("Delete a rule ({name})"), move |live_config, request| {
            let id = find_rule(kind, live_config, domains::from_request(live_config, request)?, request)?.id;
            delete_rules(kind, live_config, request, &[id])
        }),
        Operation::new(
            Method::POST,
            format!("{all}/bulk_delete"),
            format!("Delete several {name} rules"),
            move |live_config, request| {
                let ids: Vec<_> =
                    request.body["rule_ids"].as_array().into_iter().flatten().filter_map(Value::as_u64).collect();
                delete_rules(kind, live_config, request, &ids)
            },
        )
        .request_body(ids("rule_ids", 1))
        .returns(ids("deleted_ids", 0)),
    ]
}

fn find_rule(
    kind: Kind,
    live_config: &LiveConfig,
    domain: &DomainConfig,
    request: &ApiRequest,
) -> Result<Arc<Rule>, ApiError> {
    let id = request.number("rule_id");
    let found = live_config.rules(domain).into_iter().find(|rule| rule.id == id && rule.kind == kind);
    found.ok_or_else(|| ApiError::not_found(format_args!("{} rule {id} in domain {}", kind.name(), domain.id)))
}

pub fn to_json(live_config: &LiveConfig, domain: &DomainConfig, rule: &Rule) -> Value {
    let mut json = RESPONSE_SCHEMAS[rule.kind as usize].coerce_node(&rule.written);
    (json["id"], json["enabled"], json["description"]) =
        (rule.id.into(), rule.enabled.into(), rule.description.as_str().into());
    if rule.mode() == Mode::Monitor {
        json["action"] = json!({"monitor": {}});
    }
    if rule.kind == Kind::Advanced {
        json["phase"] = rule.phase.name().into();
    }
    if live_config.stored_body(domain.id, rule.id).is_none() {
        json["file"] = rule.written.location.source.name.as_str().into();
    }
    json
}

/// A rule's value for a filter or an ordering.
fn list_key(rule: &Arc<Rule>, name: &str) -> Option<Value> {
    match name {
        "id" => Some(rule.id.into()),
        "name" => Some(rule.name.as_str().into()),
        "description" => Some(rule.description.as_str().into()),
        "enabled" => Some(rule.enabled.into()),
        "action" => Some(rule.action.name().into()),
        "phase" => Some(rule.phase.name().into()),
        _ => None,
    }
}

fn list_rules(kind: Kind, live_config: &LiveConfig, request: &ApiRequest) -> Result<Value, ApiError> {
    let domain = domains::from_request(live_config, request)?;
    let rules = live_config.rules(domain).into_iter().filter(|rule| rule.kind == kind).collect();
    Ok(listing::page(request, rules, list_key, |rule| to_json(live_config, domain, rule)))
}

/// The rule's stored JSON. A rule from the configuration file has none, and editing it is a 409.
fn editable_body<'a>(live_config: &'a LiveConfig, domain: &DomainConfig, rule: &Rule) -> Result<&'a Value, ApiError> {
    live_config.stored_body(domain.id, rule.id).ok_or_else(|| {
        let location = &rule.written.location;
        ApiError::new(
            StatusCode::CONFLICT,
            format!(
                "Rule {} is read-only in the API. Edit it in {}, line {}.",
                rule.id,
                location.source.name,
                location.line()
            ),
        )
    })
}

fn update_rule(
    kind: Kind,
    live_config: &mut LiveConfig,
    request: &ApiRequest,
    changes: &Value,
) -> Result<Value, ApiError> {
    let domain = domains::from_request(live_config, request)?;
    let rule = find_rule(kind, live_config, domain, request)?;
    let mut body = editable_body(live_config, domain, &rule)?.clone();
    for (name, value) in changes.as_object().into_iter().flatten() {
        body[name] = value.clone();
    }
    put_rule(live_config, request, Some(rule.id), body)
}

/// Checks the one limit that a schema cannot express, because it depends on another field.
fn check_plain_urls(body: &Value) -> Result<(), ApiError> {
    static PLAIN: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"^[\w!$~:#\[\]@()*+,=/.%-]+$").expect("the pattern is constant"));
    let is_wrong =
        |url: &Value| url["match_type"] != "Regex" && url["url"].as_str().is_some_and(|text| !PLAIN.is_match(text));
    let wrong = body["conditions"].as_array().into_iter().flatten().position(|condition| is_wrong(&condition["url"]));
    wrong.map_or(Ok(()), |index| {
        let path = ["conditions".into(), index.into(), "url".into(), "url".into()];
        Err(ApiError::in_body(path, format!("must match the pattern {}, unless `match_type` is Regex", *PLAIN)))
    })
}

fn put_rule(
    live_config: &mut LiveConfig,
    request: &ApiRequest,
    id: Option<u64>,
    mut body: Value,
) -> Result<Value, ApiError> {
    if let Some(block) = body.pointer_mut("/action/block").and_then(Value::as_object_mut) {
        // Terraform sends these for the options that are not set.
        block.retain(|_, value| *value != 0 && *value != "");
    }
    let config = live_config.config.clone();
    let domain = domains::in_config(&config, request)?;
    check_plain_urls(&body)?;
    let rule = live_config.put_rule(domain, id, body)?;
    let mut json = to_json(live_config, domain, &rule);
    let rules = if Lint::depends_on_others(&rule) { live_config.rules_to_run(domain) } else { vec![rule.clone()] };
    let mut warnings = Lint::new(&rules, config.scope()).all_warnings(&rule);
    if request.defaulted.iter().any(|field| field == "enabled") {
        let problem = Problem::warning("the rule is off, because the request did not set `enabled`");
        warnings.push(problem.help("send `\"enabled\": true` to put it into effect"));
    }
    let warnings: Vec<_> = warnings.iter().map(Problem::summary).collect();
    warnings.iter().for_each(|warning| warn!(domain = domain.names[0], rule = rule.name, id = rule.id, "{warning}"));
    if !warnings.is_empty() {
        json["warnings"] = warnings.into();
    }
    Ok(json)
}

/// Deletes all of the rules or none. An id that does not exist is ignored.
fn delete_rules(
    kind: Kind,
    live_config: &mut LiveConfig,
    request: &ApiRequest,
    ids: &[u64],
) -> Result<Value, ApiError> {
    let domain = domains::from_request(live_config, request)?;
    let ids: std::collections::HashSet<_> = ids.iter().collect();
    let found = live_config.rules(domain).into_iter().filter(|rule| rule.kind == kind && ids.contains(&rule.id));
    let deleted =
        found.map(|rule| editable_body(live_config, domain, &rule).map(|_| rule.id)).collect::<Result<Vec<_>, _>>()?;
    live_config.delete_rules(domain.id, &deleted)?;
    Ok(json!({"deleted_ids": deleted}))
}
