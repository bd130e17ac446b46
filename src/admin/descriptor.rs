//! The endpoints that list what a rule can name: the language's members, and the tags that celwall sets or acts on.

use axum::http::Method;
use serde_json::{Value, json};

use super::listing;
use super::operation::Operation;
use crate::expr::Scope;
use crate::expr::members::{self, Member};
use crate::facts::predefined::{PredefinedTag, has_published_list};
use crate::facts::tag_catalogue::{CATALOGUE, DocumentedTag, Setter};
use crate::schema::{Schema, any_text, list, matching, optional, required};

pub fn operations() -> Vec<Operation> {
    let texts = |names: &[&'static str]| names.iter().map(|name| required(name, any_text())).collect::<Vec<_>>();
    let many = |name, fields| optional(name, list(Schema::Object(fields), 0, usize::MAX));
    let attribute =
        [texts(&["name", "type", "description", "hint"]), vec![many("args", texts(&["name", "type"]))]].concat();
    let object = [texts(&["name", "type"]), vec![many("attrs", attribute)]].concat();
    let filters = vec![
        optional("name", matching(0, usize::MAX, "^[a-zA-Z0-9*_]*$")),
        optional("readable_name", matching(0, usize::MAX, "^[a-zA-Z0-9*_ -]*$")),
        optional("reserved", Schema::Boolean),
    ];
    vec![
        Operation::new(
            Method::GET,
            "/advanced-rules/descriptor",
            "Describe the rule language",
            |_, _| Ok(descriptor()),
        )
        .returns(Schema::Object([texts(&["version"]), vec![many("objects", object)]].concat())),
        Operation::new(Method::GET, "/tags", "List the tags that celwall sets or acts on", |live_config, request| {
            Ok(listing::page(
                request,
                tags(live_config.config.scope()),
                |tag: &Value, name| tag.get(name).cloned(),
                Value::clone,
            ))
        })
        .query(listing::query(filters, &["name", "readable_name", "reserved"]))
        .returns(listing::page_of(Schema::Object(
            [texts(&["name", "readable_name", "description"]), vec![required("reserved", Schema::Boolean)]].concat(),
        ))),
    ]
}

/// The tags that this configuration can set or act on.
fn tags(scope: Scope<'_>) -> Vec<Value> {
    let is_supplied = |tag: &&DocumentedTag| {
        let has_data = |tag: &PredefinedTag| scope.supplies(tag) || has_published_list(tag.name);
        tag.setter != Setter::Missing && PredefinedTag::named(tag.slug).is_none_or(has_data)
    };
    let show = |tag: &DocumentedTag| json!({"name": tag.slug, "readable_name": tag.readable_name, "description": tag.description, "reserved": tag.setter == Setter::Reserved});
    CATALOGUE.iter().filter(is_supplied).map(show).collect()
}

fn attribute(member: &Member) -> Value {
    let arguments: Vec<_> =
        member.parameters().iter().map(|(names, kind)| json!({"name": names[0], "type": kind})).collect();
    json!({"name": member.name, "type": member.type_name(), "description": member.description, "hint": member.usage(), "args": arguments})
}

fn descriptor() -> Value {
    let objects = members::OBJECTS.iter().filter(|object| members::of(object).next().is_some());
    let described = objects.map(|object| json!({"name": object, "type": "Container", "attrs": members::of(object).map(attribute).collect::<Value>()}));
    json!({"version": env!("CARGO_PKG_VERSION"), "objects": described.collect::<Value>()})
}
