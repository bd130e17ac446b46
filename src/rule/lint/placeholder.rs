//! Warns about another product's variables in a `headers` action, whose values are sent as they are written.

use std::sync::LazyLock;

use regex::Regex;

use crate::document::{Problem, Value};
use crate::rule::Rule;

/// Templates, environment variables, Apache's and HAProxy's formats, and the variables of nginx and Caddy.
static PLACEHOLDER: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?x) \{\{ .*? \}\} | [$%] \{ [^}]+ \} | % \[ [^\]]+ \]
        | \$ (?: host | hostname | scheme | uri | args | status | msec
               | (?: remote | binary | realip | http | proxy | request | server | upstream | ssl | cookie | arg
                   | time | query | geoip2? ) _ \w+ ) \b
        | \{ (?: host | scheme | uri | (?: http\. | env\. | header\. | remote_ | client_ ) [\w.-]+ ) \}";
    Regex::new(pattern).expect("the pattern is constant")
});

pub fn warnings(rule: &Rule) -> impl Iterator<Item = Problem> {
    let set = ["action", "headers", "set"].into_iter().try_fold(&rule.written, |node, key| node.peek(key));
    let entries = match set.map(|set| &set.value) {
        Some(Value::Map(entries)) => entries.as_slice(),
        _ => &[],
    };
    entries.iter().filter_map(|entry| {
        let placeholder = PLACEHOLDER.find(entry.node.as_text()?)?.as_str();
        let message = format!("`{placeholder}` is not expanded, so the header `{}` gets that very text", entry.key);
        let help = "a header's value is a constant; celwall itself sends the origin `X-Real-IP`, `X-Forwarded-For`, \
                    `X-Forwarded-Proto` and `X-Request-Id`";
        Some(Problem::warning(message).help(help).at(&entry.node.location))
    })
}
