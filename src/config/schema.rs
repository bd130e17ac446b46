//! The file as a JSON Schema, for editors. It is as loose about scalars as the readers are,
//! so `celwall check` has the last word. A test holds every map's keys to the readers'.

use serde_json::{Value, json};

use super::presets::PRESETS;
use crate::challenge::Service;
use crate::engine::Status;
use crate::expr::Phase;
use crate::facts::pass::Challenge;
use crate::facts::predefined::PREDEFINED_TAGS;
use crate::pages::TEXTS;
use crate::rule::{ActionKind, BLOCK_STATUSES, CONDITION_KINDS, verdict_names};

/// A key, what it is for, and its schema.
type Key = (&'static str, &'static str, Value);

fn scalar() -> Value {
    named("scalar")
}

fn scalars() -> Value {
    named("scalars")
}

fn flag() -> Value {
    json!({"type": ["boolean", "string"]})
}

/// Text too, for a unit or a variable.
fn amount() -> Value {
    json!({"type": ["integer", "string"]})
}

fn any_of<const N: usize>(schemas: [Value; N]) -> Value {
    json!({"anyOf": schemas.as_slice()})
}

fn choice<T: Into<Value>>(values: impl IntoIterator<Item = T>) -> Value {
    any_of([json!({"enum": values.into_iter().collect::<Value>()}), json!({"type": "string", "pattern": r"\$\{"})])
}

fn list(item: Value) -> Value {
    json!({"type": "array", "items": item})
}

fn one_or_many(item: Value) -> Value {
    any_of([item.clone(), list(item)])
}

fn map_of(item: Value) -> Value {
    json!({"type": "object", "additionalProperties": item})
}

fn named(name: &str) -> Value {
    json!({"$ref": format!("#/definitions/{name}")})
}

/// A key whose value is null counts as absent.
fn object(keys: impl IntoIterator<Item = Key>, required: &[&str]) -> Value {
    let properties = keys.into_iter().map(|(name, about, schema)| {
        let mut property = any_of([schema, json!({"type": "null"})]);
        if !about.is_empty() {
            property["description"] = about.into();
        }
        (name, property)
    });
    json!({"type": "object", "properties": properties.collect::<Value>(), "required": required, "additionalProperties": false})
}

/// Each line is a key, a colon, and what it is for.
fn all(schema: fn() -> Value, lines: &'static str) -> impl Iterator<Item = Key> {
    lines
        .lines()
        .filter_map(|line| line.trim().split_once(':'))
        .map(move |(name, about)| (name, about.trim(), schema()))
}

fn action() -> Value {
    let keys: Vec<Key> = ActionKind::all().map(action_options).collect();
    // An action that needs no options may be written as its name alone.
    let is_bare = |options: &Value| options["required"] == json!([]) && options.get("minProperties").is_none();
    let names = keys.iter().filter(|(.., options)| is_bare(options)).map(|(name, ..)| *name);
    any_of([choice(names), object(keys.clone(), &[])])
}

fn action_options(kind: ActionKind) -> Key {
    let (about, options) = match kind {
        ActionKind::Allow | ActionKind::Captcha | ActionKind::Handshake | ActionKind::Monitor => ("", object([], &[])),
        ActionKind::Block => {
            let status = ("status_code", "", choice(BLOCK_STATUSES));
            let duration = ("action_duration", "How long the client has the tag `penalty`", amount());
            ("Answers with the block page", object([status, duration], &[]))
        }
        ActionKind::Tag => ("Labels the request for other rules", object([("tags", "", scalars())], &["tags"])),
        ActionKind::Headers => {
            let mut options =
                object([("set", "Values, by name", map_of(scalar())), ("remove", "Names", scalars())], &[]);
            options["minProperties"] = 1.into();
            ("Edits the request in `access`, and later the response", options)
        }
        ActionKind::Redact => {
            ("Rewrites a text response", object(all(scalar, "pattern: A regex\nwith: What replaces it"), &["pattern"]))
        }
    };
    (kind.name(), about, options)
}

fn condition() -> Value {
    let option = |&key: &&'static str| match key {
        "negation" => (key, "Inverts the condition", flag()),
        "match_type" => (key, "", choice(["Contains", "Exact", "Regex"])),
        _ => (key, "", scalars()),
    };
    object(CONDITION_KINDS.map(|(kind, keys)| (kind, "", object(keys.iter().map(option), &[]))), &[])
}

fn rule() -> Value {
    let keys = all(scalar, "name:\ndescription:\nsource: The condition, in CEL or Gcore's dialect of it").chain([
        ("conditions", "In place of `source`. All of them must hold.", one_or_many(named("condition"))),
        ("action", "", action()),
        ("phase", "When it runs", choice(Phase::NAMED.map(|(name, _)| name))),
        ("enabled", "", flag()),
        ("firewall", "A rule on the address alone, judged before all others", flag()),
        ("id", "By default it is made from the name", amount()),
    ]);
    object(keys, &["name", "action"])
}

fn test() -> Value {
    let message = || [("headers", "", map_of(scalars())), ("body", "", scalar())];
    let request = all(scalar, "method:\nurl:\nip:\ncountry:").chain(message()).chain([
        ("verified", "DNS would confirm the crawler that it claims to be", flag()),
        ("passed", "The challenge that the client has passed", choice(Challenge::ALL.map(Challenge::name))),
    ]);
    let expectation = [
        ("action", "", choice(verdict_names())),
        ("rule", "", scalar()),
        ("status", "", amount()),
        ("tags", "", scalars()),
    ];
    let step = [
        ("request", "", object(request, &[])),
        ("response", "", object([("status", "", amount())].into_iter().chain(message()), &[])),
        ("expect", "", any_of([choice(verdict_names()), object(expectation, &[])])),
        ("repeat", "", amount()),
        ("wait", "How far the clock moves first", amount()),
    ];
    object([("name", "", scalar()), ("steps", "", list(object(step.clone(), &[])))].into_iter().chain(step), &["name"])
}

fn pages() -> Value {
    let keys = all(scalar, "language: Such as de\nlogo: An image file\ntemplate: An HTML file");
    object(keys.chain([("text", "", object(TEXTS.map(|(key, text)| (key, text, scalar())), &[]))]), &[])
}

/// What a domain has, and the top of a file that has no `domains`.
fn site() -> [Key; 9] {
    let content_tags = PREDEFINED_TAGS.iter().filter(|tag| tag.attack().is_some()).map(|tag| tag.name);
    let exemption = [
        ("path", "`*` is anything", scalar()),
        ("field", "Such as form.content", scalars()),
        ("tags", "", one_or_many(choice(content_tags))),
    ];
    let included = json!({"type": "string", "examples": PRESETS.map(|(name, _)| format!("preset:{name}"))});
    [
        ("origin", "Where clean traffic goes", scalars()),
        ("origin_tls", "", object(all(scalar, "ca_file: In place of the system's authorities\nserver_name:"), &[])),
        ("health_check", "", object(all(scalar, "path:\nhost:\ninterval:\ntimeout:"), &[])),
        ("status", "`monitor` decides and logs, and enforces nothing", choice(Status::NAMED.map(|(name, _)| name))),
        ("rules", "", list(named("rule"))),
        ("include", "Files, glob patterns and presets", one_or_many(included)),
        ("exemptions", "Fields in which content tags are not looked for", list(object(exemption, &["path", "field"]))),
        ("tests", "What `celwall test` runs", list(named("test"))),
        ("pages", "What visitors are shown", named("pages")),
    ]
}

fn process() -> [Key; 14] {
    let certificate = object(all(scalar, "cert: A PEM file\nkey: A PEM file, if the key is not in `cert`"), &["cert"]);
    let tls = [
        ("listen", "", scalars()),
        ("certificates", "", one_or_many(certificate)),
        ("redirect_http", "True, or the port to redirect to", scalar()),
    ];
    let client_ip = [
        ("trusted_proxies", "Addresses and CIDR blocks", scalars()),
        ("header", "Where a trusted proxy names the client", scalar()),
        ("ipv6_prefix", "The network by which IPv6 clients are counted", amount()),
        ("proxy_protocol", "", flag()),
    ];
    let provider = [("provider", "", choice(Service::NAMED.map(|(name, _)| name)))];
    let captcha = object(
        provider.into_iter().chain(all(scalar, "site_key:\nsecret:\nscript_url:\nverify_url:")),
        &["provider", "site_key", "secret"],
    );
    let challenge = all(amount, "difficulty: Each step doubles the work\npass_duration:").chain([
        ("bind_network", "Whether a pass is tied to the client's network", flag()),
        ("captcha", "In place of the built-in one", captcha),
    ]);
    let crawlers = [("dns_servers", "By default the system's", scalars()), ("download_ranges", "", flag())];
    [
        ("listen", "Such as 0.0.0.0:8080", scalars()),
        ("tls", "", object(tls, &["certificates"])),
        ("threads", "By default the cores available", amount()),
        ("data_dir", "Keys, the API's rules, penalties and events", scalar()),
        (
            "store",
            "`embedded`, or a fleet's Redis",
            any_of([scalar(), object(all(scalar, "url:\nprefix:\nca_file:"), &["url"])]),
        ),
        ("admin", "The API, the console, metrics and health", object(all(scalar, "listen:\ntoken:"), &[])),
        ("access_log", "`stdout`, or a file", scalar()),
        ("client_ip", "", object(client_ip, &[])),
        ("geoip", "", object([("databases", "MaxMind-format files", scalars())], &[])),
        ("crawlers", "How crawlers are verified", object(crawlers, &[])),
        ("lists", "", map_of(any_of([scalar(), list(scalar()), object(all(scalar, "file:\nurl:\nrefresh:"), &[])]))),
        ("limits", "", object(super::limits::KEYS.map(|key| (key, "", amount())), &[])),
        ("challenge", "", object(challenge, &[])),
        ("signing_keys", "The first signs, and all verify", scalars()),
    ]
}

pub fn schema() -> Value {
    let identity =
        [("id", "", amount()), ("name", "A host, `*.example.com` or `*`", scalar()), ("aliases", "", scalars())];
    let domains = ("domains", "Several sites", list(object(identity.into_iter().chain(site()), &["name"])));
    let mut schema = object(process().into_iter().chain(site()).chain([domains]), &[]);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "celwall configuration".into();
    schema["patternProperties"] = json!({"^x-": {}});
    schema["definitions"] = json!({
        "scalar": {"type": ["string", "number", "boolean"]},
        "scalars": one_or_many(scalar()),
        "rule": rule(),
        "condition": condition(),
        "test": test(),
        "pages": pages(),
    });
    schema
}
