//! Lists the times that a domain was in flood mode, and where the refused requests came from.

use axum::http::Method;
use serde_json::{Value, json};

use super::filters::{self, time_parameter};
use super::statistics::{chosen, page_of_counts};
use crate::admin::error::ApiError;
use crate::admin::listing;
use crate::admin::operation::{ApiRequest, Operation};
use crate::control::ControlPlane;
use crate::facts::predefined::FLOOD_MODE;
use crate::schema::{Schema, any_text, choice, nullable, optional, record, required};
use crate::storage::event_store::{Filter, Predicate, StoredFlood};

const GROUPS: [(&str, &str); 3] = [("IP", "client_ip"), ("URL", "path"), ("User-Agent", "user_agent")];

pub fn operations() -> Vec<Operation> {
    let times = vec![optional("start_time", Schema::Time), optional("end_time", Schema::Time)];
    let group_by = required("group_by", choice(GROUPS.map(|(name, _)| name)));
    vec![
        Operation::unlocked(Method::GET, "/domains/{domain_id}/ddos-attacks", "List a domain's floods", attacks)
            .query(listing::query(times, &["start_time", "end_time"]))
            .returns(listing::page_of(record("start_time cause", "", [("end_time", nullable(any_text()))]))),
        Operation::unlocked(Method::GET, "/domains/{domain_id}/ddos-info", "List the sources of floods", sources)
            .query([filters::query(&[]), vec![group_by], listing::paging(10)].concat())
            .returns(listing::page_of(record("type identity", "count", []))),
    ]
}

/// Keeps the events of the requests that were refused in flood mode, or would have been.
pub fn in_floods(mut filter: Filter) -> Filter {
    filter.require(false, &[Predicate::Is("action")], &["allow".into(), "monitor".into()]);
    filter.with(Predicate::HasTag, FLOOD_MODE)
}

/// Lists the floods that overlap the time range.
fn attacks(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let mut filter = filters::without_time_range(control, request)?;
    let micros = |name| time_parameter(request, name).map(|time| time.map(|time| json!(time.0)));
    filter.require(true, &[Predicate::AtLeast("end_time")], micros("start_time")?.as_slice());
    filter.require(true, &[Predicate::Below("start_time")], micros("end_time")?.as_slice());
    let floods = control.floods(&filter).map_err(ApiError::unreadable)?;
    // The two times have already been applied, and are not filters on a field's value.
    let mut paging = ApiRequest { parameters: request.parameters.clone(), body: Value::Null, defaulted: Vec::new() };
    paging.parameters.retain(|name, _| !name.ends_with("_time"));
    let key = |flood: &StoredFlood, name: &str| match name {
        "start_time" => Some(flood.start_time.0.into()),
        "end_time" => Some(flood.end_time.map_or(u64::MAX, |end| end.0).into()),
        _ => None,
    };
    Ok(listing::page(&paging, floods, key, |flood| json!(flood)))
}

fn sources(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let (column, filter) = (chosen(&GROUPS, request, "group_by"), in_floods(filters::events(control, request)?));
    let mut page = page_of_counts(control, request, column, "identity", &filter)?;
    page["results"].as_array_mut().into_iter().flatten().for_each(|row| row["type"] = request.get("group_by").clone());
    Ok(page)
}
