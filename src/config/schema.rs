//! Describes the configuration file as a JSON Schema, for editors.
//!
//! The schema is as loose about scalars as the readers are, so a file that matches it may still fail `celwall check`.
//! `tests/test_schema.py` checks that each map has the same keys here as in its reader.

use serde_json::{Value, json};

use super::Protocol;
use super::presets::{PRESETS, PresetPolicy};
use crate::challenge::Service;
use crate::engine::Status;
use crate::expr::Phase;
use crate::facts::pass::Challenge;
use crate::facts::predefined::PREDEFINED_TAGS;
use crate::pages::TEXTS;
use crate::rule::{ActionKind, BLOCK_STATUSES, CONDITION_KINDS, Mode, TagScope, verdict_names};

/// A property of an object: its name, its description and its schema.
type Property = (&'static str, &'static str, Value);

fn scalar() -> Value {
    reference("scalar")
}

fn scalars() -> Value {
    reference("scalars")
}

fn flag() -> Value {
    json!({"type": ["boolean", "string"]})
}

/// A number. It may be a string too, because it can have a unit or be a variable.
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

fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/definitions/{name}")})
}

/// An object with only these keys. Each may be null, which the readers treat as absent.
fn object(keys: impl IntoIterator<Item = Property>, required: &[&str]) -> Value {
    let properties = keys.into_iter().map(|(name, description, schema)| {
        let mut property = any_of([schema, json!({"type": "null"})]);
        if !description.is_empty() {
            property["description"] = description.into();
        }
        (name, property)
    });
    json!({"type": "object", "properties": properties.collect::<Value>(), "required": required, "additionalProperties": false})
}

/// Makes several properties with the same schema. Each line is a name, a colon and a description.
fn properties_of(schema: fn() -> Value, lines: &'static str) -> impl Iterator<Item = Property> {
    lines
        .lines()
        .filter_map(|line| line.trim().split_once(':'))
        .map(move |(name, description)| (name, description.trim(), schema()))
}

fn action() -> Value {
    let keys: Vec<Property> = ActionKind::all().map(action_options).collect();
    // An action that needs no options may be written as its name alone.
    let is_bare = |options: &Value| options["required"] == json!([]) && options.get("minProperties").is_none();
    let names = keys.iter().filter(|(.., options)| is_bare(options)).map(|(name, ..)| *name);
    any_of([choice(names), object(keys.clone(), &[])])
}

fn action_options(kind: ActionKind) -> Property {
    let (description, options) = match kind {
        ActionKind::Allow | ActionKind::Captcha | ActionKind::Handshake | ActionKind::Monitor => ("", object([], &[])),
        ActionKind::Block => {
            let status = ("status_code", "", choice(BLOCK_STATUSES));
            let duration = ("action_duration", "How long the client has the tag `penalty`", amount());
            ("Answers with the block page", object([status, duration], &[]))
        }
        ActionKind::Tag => {
            let duration = ("duration", "How long the tags stay on the client", amount());
            let scope = ("scope", "What they stay on", choice(TagScope::NAMED.map(|(name, _)| name)));
            ("Labels the request for other rules", object([("tags", "", scalars()), duration, scope], &["tags"]))
        }
        ActionKind::Headers => {
            let mut options =
                object([("set", "Values, by name", map_of(scalar())), ("remove", "Names", scalars())], &[]);
            options["minProperties"] = 1.into();
            ("Edits the request in `access`, and later the response", options)
        }
        ActionKind::Redact => (
            "Rewrites a text response",
            object(properties_of(scalar, "pattern: A regex\nwith: What replaces it"), &["pattern"]),
        ),
    };
    (kind.name(), description, options)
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
    let keys = properties_of(scalar, "name:\ndescription:\nsource: The condition, in CEL or Gcore's dialect of it")
        .chain([
            ("conditions", "In place of `source`. All of them must hold.", one_or_many(reference("condition"))),
            ("action", "", action()),
            ("phase", "When it runs", choice(Phase::NAMED.map(|(name, _)| name))),
            ("enabled", "", flag()),
            ("firewall", "A rule on the address alone, evaluated before all others", flag()),
            ("id", "By default it is made from the name", amount()),
            ("policy", "A slug by which `policies` can switch the rule", scalar()),
            ("api_rate", "The requests a minute above which a policy's challenge becomes a 429 on API paths", amount()),
        ]);
    object(keys, &["name", "action"])
}

fn test() -> Value {
    let message = || [("headers", "", map_of(scalars())), ("body", "", scalar())];
    let request = properties_of(scalar, "method:\nurl:\nip:\ncountry:").chain(message()).chain([
        ("verified", "DNS would confirm the crawler that it claims to be", flag()),
        ("passed", "The challenge that the client has passed", choice(Challenge::ALL.map(Challenge::name))),
        ("tags", "Tags that the request has from the start", scalars()),
        ("session", "A name for the browser that sends it, or `none` for one that keeps no cookies", scalar()),
    ]);
    let expectation = [
        ("action", "", choice(verdict_names())),
        ("rule", "", scalar()),
        ("status", "", amount()),
        ("tags", "", scalars()),
        ("without_tags", "", scalars()),
    ];
    let step = [
        ("request", "", object(request, &[])),
        ("response", "", object([("status", "", amount())].into_iter().chain(message()), &[])),
        ("expect", "", any_of([choice(verdict_names()), object(expectation, &[])])),
        ("repeat", "", amount()),
        ("every", "How far the clock moves between repeats", amount()),
        ("numbered", "Whether `{n}` stands for the number of each repeat", flag()),
        ("wait", "How far the clock moves first", amount()),
    ];
    object([("name", "", scalar()), ("steps", "", list(object(step.clone(), &[])))].into_iter().chain(step), &["name"])
}

fn pages() -> Value {
    let keys = properties_of(
        scalar,
        "language: The one language to use, such as de\nlogo: An image file\ntemplate: An HTML file",
    );
    object(keys.chain([("text", "", object(TEXTS.map(|(key, text)| (key, text, scalar())), &[]))]), &[])
}

/// The keys that describe the origins of a domain or of a route.
fn upstream_keys() -> impl Iterator<Item = Property> {
    let or_off = |schema| any_of([schema, json!({"const": false})]);
    let tls = properties_of(
        scalar,
        "ca_file: In place of the system's authorities\nserver_name:\ncert_file: A client certificate\nkey_file:",
    )
    .chain([("server_name_from_host", "Asks for the name that the client asked for", flag())]);
    [
        ("origin", "Where clean traffic goes", scalars()),
        ("origin_host", "The Host to send, in place of the client's", scalar()),
        ("origin_protocol", "", choice(Protocol::NAMED.map(|(name, _)| name))),
        ("origin_tls", "", or_off(object(tls, &[]))),
        ("health_check", "", or_off(object(properties_of(scalar, "path:\nhost:\ninterval:\ntimeout:"), &[]))),
    ]
    .into_iter()
}

/// The keys of a domain. A file without `domains` has them at its top level.
fn domain_keys() -> impl Iterator<Item = Property> {
    let route = [("path", "A prefix, such as /api/", scalar()), ("strip", "Removes the prefix", flag())];
    let route = object(route.into_iter().chain(upstream_keys()), &["path", "origin"]);
    let content_tags = PREDEFINED_TAGS.iter().filter(|tag| tag.attack().is_some()).map(|tag| tag.name);
    let exemption = [
        ("path", "`*` is anything", scalar()),
        ("when", "A further condition on the request", scalar()),
        ("field", "Such as form.content", scalars()),
        ("tags", "", one_or_many(choice(content_tags))),
    ];
    let included =
        json!({"type": "string", "examples": PRESETS.each_ref().map(|preset| format!("preset:{}", preset.name))});
    let mut policies = map_of(any_of([choice(Mode::NAMED.map(|(name, _)| name)), json!({"const": false})]));
    policies["propertyNames"] = json!({"examples": PresetPolicy::all().map(|policy| policy.slug).collect::<Value>()});
    upstream_keys().chain([
        ("routes", "Other origins for some paths. The longest prefix wins.", list(route)),
        ("status", "`monitor` decides and logs, and enforces nothing", choice(Status::NAMED.map(|(name, _)| name))),
        ("rules", "", list(reference("rule"))),
        ("include", "Files, glob patterns and presets", one_or_many(included)),
        ("policies", "Switches policies, by slug; `celwall presets` lists them", policies),
        ("exemptions", "Fields in which content tags are not looked for", list(object(exemption, &["path", "field"]))),
        ("tests", "What `celwall test` runs", list(reference("test"))),
        (
            "api",
            "Where the domain's API is",
            object([("api_urls", "Path prefixes", scalars()), ("is_api", "The whole domain is an API", flag())], &[]),
        ),
        (
            "ddos",
            "When flood mode starts. `{}` gives the defaults.",
            object(
                [
                    ("global_threshold", "Requests in 10 s", amount()),
                    ("burst_threshold", "Requests in 2 s", amount()),
                    ("sub_second_threshold", "Requests from one address in 0.1 s", amount()),
                    ("duration", "The least time for which it lasts", amount()),
                ],
                &[],
            ),
        ),
        (
            "cors",
            "Whose scripts may read celwall's own responses",
            object(
                [("origins", "Such as https://app.example.com", scalars()), ("credentials", "", flag())],
                &["origins"],
            ),
        ),
        ("pages", "What visitors are shown", reference("pages")),
    ])
}

/// The keys of `challenge` that a domain may set for itself.
fn domain_challenge_keys() -> [Property; 2] {
    [
        ("cookie_domain", "Sends the pass to every host under this name", scalar()),
        ("skip_paths", "Where a GET or HEAD is never challenged", scalars()),
    ]
}

/// The keys that apply to the whole process.
fn process_keys() -> [Property; 14] {
    let certificate =
        object(properties_of(scalar, "cert: A PEM file\nkey: A PEM file, if the key is not in `cert`"), &["cert"]);
    let acme = properties_of(
        scalar,
        "email:\ndirectory: The authority's URL; by default Let's Encrypt's\nca_file: The CA that the directory's certificate is from",
    )
    .chain([
        ("names", "By default the domains' names and aliases, apart from wildcards", scalars()),
        ("eab", "External account binding", object(properties_of(scalar, "key_id:\nhmac_key:"), &["key_id", "hmac_key"])),
    ]);
    let tls = [
        ("acme", "Gets and renews certificates", object(acme, &[])),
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
        provider.into_iter().chain(properties_of(scalar, "site_key:\nsecret:\nscript_url:\nverify_url:")),
        &["provider", "site_key", "secret"],
    );
    let challenge = properties_of(amount, "difficulty: Each step doubles the work\npass_duration:").chain([
        ("bind_network", "Whether a pass is tied to the client's network", flag()),
        ("captcha", "In place of the built-in one", captcha),
    ]);
    let crawlers = [("dns_servers", "By default the system's", scalars()), ("download_ranges", "", flag())];
    [
        ("listen", "Such as 0.0.0.0:8080", scalars()),
        ("tls", "", object(tls, &[])),
        ("threads", "By default the cores available", amount()),
        ("data_dir", "Keys, the API's rules, penalties and events", scalar()),
        (
            "store",
            "`embedded`, or a fleet's Redis",
            any_of([
                scalar(),
                object(
                    properties_of(
                        scalar,
                        "url:\nprefix:\npassword: In place of the URL's\nsentinel_password:\nca_file:\ncert_file: A client certificate\nkey_file:",
                    ),
                    &["url"],
                ),
            ]),
        ),
        ("admin", "The API, the console, metrics and health", object(properties_of(scalar, "listen:\ntoken:"), &[])),
        ("access_log", "`stdout`, or a file", scalar()),
        ("client_ip", "", object(client_ip, &[])),
        ("geoip", "", object([("databases", "MaxMind-format files", scalars())], &[])),
        ("crawlers", "How crawlers are verified", object(crawlers, &[])),
        (
            "lists",
            "",
            map_of(any_of([scalar(), list(scalar()), object(properties_of(scalar, "file:\nurl:\nrefresh:"), &[])])),
        ),
        ("limits", "", object(super::limits::KEYS.map(|key| (key, "", amount())), &[])),
        ("challenge", "", object(challenge.chain(domain_challenge_keys()), &[])),
        ("signing_keys", "The first signs, and all verify", scalars()),
    ]
}

pub fn schema() -> Value {
    let identity = [
        ("id", "", amount()),
        ("name", "A host, `*.example.com` or `*`", scalar()),
        ("aliases", "", scalars()),
        ("challenge", "", object(domain_challenge_keys(), &[])),
    ];
    let domains = ("domains", "Several sites", list(object(identity.into_iter().chain(domain_keys()), &["name"])));
    let mut schema = object(process_keys().into_iter().chain(domain_keys()).chain([domains]), &[]);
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
