//! The web console: its files, and the calls that it needs beyond the vendor's API.
//!
//! The page sends the token as a header and there is no cookie, so no other site can act through a signed-in browser.

mod address;
mod dry_run;
mod exemptions;
mod flood;
mod policies;
mod views;

use std::sync::LazyLock;

use axum::Router;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::get;

use super::operation::Operation;

pub const API_PREFIX: &str = "/console/api";
const CSP: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

pub static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| {
    views::operations()
        .into_iter()
        .chain([address::operation(), dry_run::operation()])
        .chain(exemptions::operations())
        .chain(flood::operations())
        .chain(policies::operations())
        .collect()
});

macro_rules! embed {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("console/web/", $name)))),*] };
}

/// Routes the console's static files. They hold no private data, so they need no token.
pub fn files<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let files = embed!(
        "index.html",
        "style.css",
        "icon.svg",
        "main.js",
        "api.js",
        "dom.js",
        "format.js",
        "overview.js",
        "flood.js",
        "certificates.js",
        "chart.js",
        "events.js",
        "exemptions.js",
        "rules.js",
        "editor.js",
        "rule-form.js",
        "rule-trial.js",
        "rule-buttons.js",
        "action-form.js",
        "sample-form.js",
        "conditions-form.js",
        "condition-fields.js",
        "condition-labels.js",
        "comma-list.js",
        "problems.js",
        "completion.js",
        "explanation.js",
        "penalties.js",
        "policies.js",
        "lasting-tags.js",
        "address.js",
        "firewall.js"
    );
    files.into_iter().fold(Router::new(), |routes, (name, content)| {
        let (path, kind) = match name.rsplit('.').next() {
            Some("html") => ("/".into(), "text/html; charset=utf-8"),
            Some("css") => (format!("/console/{name}"), "text/css; charset=utf-8"),
            Some("svg") => (format!("/console/{name}"), "image/svg+xml"),
            _ => (format!("/console/{name}"), "text/javascript; charset=utf-8"),
        };
        let headers = [
            (CONTENT_TYPE, kind),
            (CONTENT_SECURITY_POLICY, CSP),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "no-referrer"),
            (CACHE_CONTROL, "no-cache"),
        ];
        routes.route(&path, get((headers, content)))
    })
}
