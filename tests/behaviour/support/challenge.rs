//! A configuration with challenges, a way to earn their passes, and a captcha provider.

use serde_json::{Value, json};

use super::origin::response;
use super::solver::{KEY, cookie_of, setup_of, solution, verify};
use super::{Celwall, Origin, Request, get, rule};

pub fn rules() -> String {
    ["handshake", "captcha", "block"]
        .map(|action| rule(action, &format!("'{action}' in request.path"), &format!("action: {action}")))
        .concat()
}

pub fn config(options: &str) -> String {
    format!("signing_keys: {KEY}\nchallenge: {{difficulty: 8, {options}}}\nrules:\n{}", rules())
}

pub fn ticket(celwall: &Celwall, request: &Request) -> Value {
    setup_of(&celwall.send(request))["ticket"].take()
}

pub fn earn_pass(celwall: &Celwall, path: &str) -> String {
    cookie_of(&celwall.send(&verify(&solution(&ticket(celwall, &get(path))))))
}

pub fn outcome(celwall: &Celwall, request: &Request) -> String {
    celwall.send(request).header("x-celwall-action").unwrap_or("pass").to_owned()
}

/// A provider's verify call, as all three document it: a form in, JSON out, and each token good once.
pub fn mock_provider(hostname: &'static str) -> Origin {
    let used = std::sync::Mutex::new(std::collections::HashSet::new());
    Origin::replying(move |request| {
        if request.target() == "/api.js" {
            let widget = "const box = document.querySelector('[data-sitekey=public]'); box.append('I am human'); box.onclick = () => window[box.dataset.callback]('good');";
            return response(200, "Content-Type: text/javascript\r\n", widget);
        }
        assert_eq!(
            (request.first_line.as_str(), request.header("content-type")),
            ("POST /siteverify HTTP/1.1", Some("application/x-www-form-urlencoded"))
        );
        let form = request.text();
        let field = |name: &str| {
            form.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).unwrap_or_default().to_owned()
        };
        let errors = match field("response") {
            _ if field("secret") != "private" => vec!["invalid-input-secret"],
            token if token == "outage" => return response(502, "", "Bad gateway"),
            token if !token.starts_with("good") => vec!["invalid-input-response"],
            token if !used.lock().unwrap().insert(token.clone()) => vec!["timeout-or-duplicate"],
            _ => Vec::new(),
        };
        response(
            200,
            "",
            json!({"success": errors.is_empty(), "hostname": hostname, "error-codes": errors}).to_string(),
        )
    })
}

pub fn provider_config(name: &str, secret: &str, mock: &Origin) -> String {
    let url = mock.url();
    config(&format!(
        "captcha: {{provider: {name}, site_key: public, secret: {secret}, verify_url: '{url}/siteverify', script_url: '{url}/api.js'}}"
    ))
}
