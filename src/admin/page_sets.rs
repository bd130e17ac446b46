//! The endpoints for custom page sets, and their preview.

mod logo;

use std::net::Ipv4Addr;

use axum::http::{HeaderMap, Method};
use serde::Deserialize;
use serde_json::{Value, json};

use super::error::ApiError;
use super::listing;
use super::operation::{ApiRequest, Operation};
use crate::control::{ControlPlane, LiveConfig};
use crate::pages::{CustomPage, CustomPageKind, PageDetails};
use crate::schema::{
    Field, Schema, choice, integer, list, list_of, nullable, optional, or_zero, record, required, text,
};
use crate::util::time::Timestamp;

const ALL: &str = "/custom-page-sets";
const ONE: &str = "/custom-page-sets/{set_id}";

/// Each page's key in a set, its name in a preview, and its fields.
const PAGES: [(&str, &str, &[&str]); 6] = [
    ("block", "block.html", &["logo", "header", "title", "text"]),
    ("block_csrf", "block_csrf.html", &["logo", "header", "title", "text"]),
    ("captcha", "captcha.html", &["logo", "header", "title", "text", "error"]),
    ("cookie_disabled", "cookieDisabled.html", &["header", "text"]),
    ("handshake", "handshake.html", &["logo", "header", "title"]),
    ("javascript_disabled", "javascriptDisabled.html", &["header", "text"]),
];

/// Each field, with the vendor's limits on its length.
const FIELDS: [(&str, usize, usize); 5] =
    [("logo", 1, logo::MAX_LENGTH), ("header", 3, 62), ("title", 3, 50), ("text", 20, 400), ("error", 10, 400)];

fn page_fields(is_wanted: impl Fn(&str) -> bool) -> Vec<Field> {
    let wanted = FIELDS.into_iter().filter(|(name, ..)| is_wanted(name));
    wanted.map(|(name, min, max)| optional(name, or_zero(text(min, max)))).collect()
}

fn set_fields() -> Vec<Field> {
    let pages = PAGES.map(|(key, _, names)| {
        let fields = [vec![required("enabled", Schema::Boolean)], page_fields(|name| names.contains(&name))].concat();
        optional(key, nullable(Schema::Object(fields)))
    });
    let domains = optional("domains", list(integer(1, i64::MAX), 0, 100_000));
    [required("name", text(1, 50)), domains].into_iter().chain(pages).collect()
}

pub fn operations() -> Vec<Operation> {
    let response = Schema::Object([vec![required("id", integer(1, i64::MAX))], set_fields()].concat());
    let changes = set_fields().into_iter().map(Field::in_update).collect();
    let filters = vec![optional("name", text(0, 200)), optional("ids", list_of(integer(1, i64::MAX)))];
    vec![
        Operation::new(Method::GET, ALL, "List custom page sets", |live_config, request| {
            let sets = live_config.page_sets()?.into_iter().map(|(id, body)| to_json(id, body)).collect();
            let key = |set: &Value, name: &str| set.get(if name == "ids" { "id" } else { name }).cloned();
            Ok(listing::page(request, sets, key, Value::clone))
        })
        .query(listing::query(filters, &["name", "id"]))
        .returns(listing::page_of(response.clone())),
        Operation::new(Method::POST, ALL, "Create a custom page set", |live_config, request| {
            put(live_config, None, json!({"domains": []}), &request.body)
        })
        .request_body(Schema::ClosedObject(set_fields()))
        .creates(response.clone()),
        Operation::new(Method::GET, ONE, "Get a custom page set", |live_config, request| {
            find(live_config, request).map(|(id, body)| to_json(id, body))
        })
        .returns(response.clone()),
        Operation::new(Method::PATCH, ONE, "Update a custom page set", |live_config, request| {
            let (id, body) = find(live_config, request)?;
            put(live_config, Some(id), body, &request.body)
        })
        .request_body(Schema::ClosedObject(changes))
        .returns(response),
        Operation::new(Method::DELETE, ONE, "Delete a custom page set", |live_config, request| {
            let (id, _) = find(live_config, request)?;
            Ok(live_config.delete_page_set(id).map(|()| Value::Null)?)
        }),
        Operation::unlocked(Method::POST, "/preview-custom-page", "Preview a custom page", preview)
            .query(vec![required("page_type", choice(PAGES.map(|(_, name, _)| name)))])
            .request_body(Schema::Object(page_fields(|_| true)))
            .always_returns(record("html", "", [])),
    ]
}

fn to_json(id: u64, mut body: Value) -> Value {
    body["id"] = id.into();
    body
}

fn find(live_config: &LiveConfig, request: &ApiRequest) -> Result<(u64, Value), ApiError> {
    let id = request.number("set_id");
    live_config.page_sets()?.remove_entry(&id).ok_or_else(|| ApiError::not_found(format_args!("custom page set {id}")))
}

fn check_logo(page: &Value, key: Option<&str>) -> Result<(), ApiError> {
    let checked = page["logo"].as_str().filter(|url| !url.is_empty()).map_or(Ok(()), logo::check);
    checked.map_err(|reason| ApiError::in_body(key.into_iter().chain(["logo"]).map(Value::from), reason))
}

/// Each of the `changes` replaces its field whole, and a page that is null is removed.
fn put(live_config: &mut LiveConfig, id: Option<u64>, mut body: Value, changes: &Value) -> Result<Value, ApiError> {
    for (key, ..) in PAGES {
        check_logo(&changes[key], Some(key))?;
    }
    // A domain that has left the file may stay in its set, so that the set can still be changed.
    let is_known = |id: &Value| {
        live_config.config.domains.iter().any(|domain| *id == domain.id)
            || body["domains"].as_array().is_some_and(|current| current.contains(id))
    };
    if let Some((index, id)) =
        changes["domains"].as_array().into_iter().flatten().enumerate().find(|(_, id)| !is_known(id))
    {
        return Err(ApiError::in_body(["domains".into(), index.into()], format!("there is no domain {id}")));
    }
    if let (Some(fields), Some(changes)) = (body.as_object_mut(), changes.as_object()) {
        fields.extend(changes.clone());
        fields.retain(|_, value| !value.is_null());
    }
    Ok(to_json(live_config.put_page_set(id, &body)?, body))
}

/// Renders the page in English and with sample details. A challenge page has no script.
fn preview(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    check_logo(&request.body, None)?;
    let key = PAGES.iter().find(|(_, name, _)| request.get("page_type") == name).map(|(key, ..)| key);
    let kind = CustomPageKind::deserialize(json!(key)).unwrap_or(CustomPageKind::Block);
    let mut page = CustomPage::deserialize(&request.body).unwrap_or_default();
    page.enabled = true;
    let pages = control.gateway.config().settings.pages.with_custom(&[(kind, page)].into());
    let client = Ipv4Addr::new(192, 0, 2, 1).into();
    let details = PageDetails { status: 403, reference_id: "0123456789abcdef01234567", client, time: Timestamp::now() };
    let response = pages.for_visitor(&HeaderMap::new()).preview(kind.page(), &details);
    Ok(json!({"html": String::from_utf8_lossy(&response.body)}))
}
