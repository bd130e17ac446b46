//! Named values that a request may repeat, and that servers find under more than one spelling: arguments and cookies.

use std::sync::Arc;

use foldhash::HashMap;

use super::args::Mentions;
use super::target::decode_form;
use crate::inspection::fields::names::loose_name;

/// One name and value, as the client sent it.
pub struct Parameter {
    /// It is `None` for a parameter that only some servers find, whatever its name.
    pub name: Option<Arc<str>>,
    /// The value, or its start if it is `truncated`.
    pub value: String,
    /// What is known of a value that was too long to keep.
    pub truncated: Option<Mentions>,
}

/// The parameters of a query, a body or a `Cookie` header.
#[derive(Default)]
pub struct Parameters(HashMap<String, Vec<Parameter>>);

/// PHP, Rails and Express read `a[b]` as a member of `a`. That makes `a` present, with no text of its own.
pub(super) fn container_name(loose_name: &str) -> Option<&str> {
    loose_name.split_once('[').map(|(container, _)| container)
}

impl Parameter {
    /// One that only some servers find.
    fn hidden(value: String) -> Self {
        Self { name: None, value, truncated: None }
    }
}

fn decode_pair(pair: &str) -> (String, String) {
    let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
    (decode_form(name), decode_form(value))
}

impl Parameters {
    pub fn of_query(query: &str) -> Self {
        let mut parameters = Self::default();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = decode_pair(pair);
            parameters.add(&name, value);
            // Perl and older versions of Rack, Python and Go also split at a semicolon.
            for (name, value) in pair.split(';').filter(|piece| (1..pair.len()).contains(&piece.len())).map(decode_pair)
            {
                parameters.push(&name, Parameter::hidden(value));
            }
        }
        parameters
    }

    pub fn add(&mut self, name: &str, value: String) {
        self.push(name, Parameter { name: Some(name.into()), value, truncated: None });
    }

    fn push(&mut self, name: &str, parameter: Parameter) {
        let loose_name = loose_name(name);
        self.with_loose_name_mut(&loose_name).push(parameter);
        if let Some(container) = container_name(&loose_name).filter(|container| !self.has_container(container)) {
            self.with_loose_name_mut(container).push(Parameter::hidden(String::new()));
        }
    }

    pub(super) fn has_container(&self, loose_name: &str) -> bool {
        let last = self.with_loose_name(loose_name).last();
        last.is_some_and(|last| last.name.is_none() && last.value.is_empty())
    }

    pub fn with_loose_name(&self, loose_name: &str) -> &[Parameter] {
        self.0.get(loose_name).map_or(&[], Vec::as_slice)
    }

    pub(super) fn with_loose_name_mut(&mut self, loose_name: &str) -> &mut Vec<Parameter> {
        self.0.entry(loose_name.to_owned()).or_insert_with(|| Vec::with_capacity(1))
    }

    pub fn loose_names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// In no order, and perhaps more than once.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.values().flatten().filter_map(|parameter| parameter.name.as_deref())
    }
}
