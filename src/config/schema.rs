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
            let duration =
                ("action_duration", "Penalty duration: how long the client keeps the tag `penalty`", amount());
            ("Responds with the block page", object([status, duration], &[]))
        }
        ActionKind::Tag => {
            let duration = ("duration", "How long the tags stay on the client", amount());
            let scope = (
                "scope",
                "Whether lasting tags are stored per IP address or per session",
                choice(TagScope::NAMED.map(|(name, _)| name)),
            );
            (
                "Sets tags on the request, which other rules can read",
                object([("tags", "", scalars()), duration, scope], &["tags"]),
            )
        }
        ActionKind::Headers => {
            let mut options = object(
                [
                    ("set", "Headers to set, as names and values", map_of(scalar())),
                    ("remove", "Names of the headers to remove", scalars()),
                ],
                &[],
            );
            options["minProperties"] = 1.into();
            ("Edits the request headers in the `access` phase, and the response headers in later phases", options)
        }
        ActionKind::Redact => (
            "Replaces matching text in the response body",
            object(
                properties_of(scalar, "pattern: The regex to search for\nwith: The replacement string"),
                &["pattern"],
            ),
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
            (
                "conditions",
                "An alternative to `source`. All conditions must match.",
                one_or_many(reference("condition")),
            ),
            ("action", "", action()),
            ("phase", "The phase in which the rule runs", choice(Phase::NAMED.map(|(name, _)| name))),
            ("enabled", "", flag()),
            (
                "firewall",
                "Makes this a firewall rule, which matches only on the IP address and runs before all others",
                flag(),
            ),
            ("id", "The rule id. By default it is derived from the name.", amount()),
            ("policy", "Makes the rule a policy with this slug, so that `policies` can set its mode", scalar()),
            (
                "api_rate",
                "On API paths, the policy responds with 429 above this many requests a minute, instead of challenging",
                amount(),
            ),
        ]);
    object(keys, &["name", "action"])
}

fn test() -> Value {
    let message = || [("headers", "", map_of(scalars())), ("body", "", scalar())];
    let request = properties_of(scalar, "method:\nurl:\nip:\ncountry:").chain(message()).chain([
        ("verified", "Treats the crawler named in the user agent as verified", flag()),
        ("passed", "The challenge that the client has passed", choice(Challenge::ALL.map(Challenge::name))),
        ("tags", "Tags that the request has before any rule runs", scalars()),
        ("session", "A name for the browser session, or `none` for a client that keeps no cookies", scalar()),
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
        ("every", "The simulated time between repeats", amount()),
        ("numbered", "Replaces `{n}` in the request with the number of each repeat", flag()),
        ("wait", "The simulated time to wait before this step", amount()),
    ];
    object([("name", "", scalar()), ("steps", "", list(object(step.clone(), &[])))].into_iter().chain(step), &["name"])
}

fn pages() -> Value {
    let keys = properties_of(
        scalar,
        "language: Shows every page in this language, such as de\nlogo: An image file\ntemplate: An HTML file",
    );
    object(keys.chain([("text", "", object(TEXTS.map(|(key, text)| (key, text, scalar())), &[]))]), &[])
}

/// The keys that describe the origins of a domain or of a route.
fn upstream_keys() -> impl Iterator<Item = Property> {
    let or_off = |schema| any_of([schema, json!({"const": false})]);
    let tls = properties_of(
        scalar,
        "ca_file: CA certificates to trust instead of the system's
         server_name:
         cert_file: A client certificate
         key_file:",
    )
    .chain([("server_name_from_host", "Uses the request's host as the TLS server name (SNI)", flag())]);
    [
        ("origin", "The upstream servers to which requests are forwarded", scalars()),
        ("origin_host", "The Host header to send to the origin instead of the client's", scalar()),
        ("origin_protocol", "", choice(Protocol::NAMED.map(|(name, _)| name))),
        ("request_buffering", "Collects a body that has no length before it goes to an HTTP/1 origin", flag()),
        ("rewrite_urls", "Translates the URLs in redirects and in WebDAV's headers", flag()),
        ("rewrite_cookies", "Translates the paths and domains of cookies", flag()),
        ("origin_tls", "", or_off(object(tls, &[]))),
        ("health_check", "", or_off(object(properties_of(scalar, "path:\nhost:\ninterval:\ntimeout:"), &[]))),
    ]
    .into_iter()
}

/// The keys of a domain. A file without `domains` has them at its top level.
fn domain_keys() -> impl Iterator<Item = Property> {
    let route =
        [("path", "A path prefix, such as /api/", scalar()), ("strip", "Removes the prefix before forwarding", flag())];
    let route = object(route.into_iter().chain(upstream_keys()), &["path", "origin"]);
    let content_tags = PREDEFINED_TAGS.iter().filter(|tag| tag.attack().is_some()).map(|tag| tag.name);
    let exemption = [
        ("path", "The path to exempt. `*` matches any text.", scalar()),
        ("when", "An expression that the request must also match", scalar()),
        ("field", "The fields to exempt, such as form.content", scalars()),
        ("tags", "", one_or_many(choice(content_tags))),
    ];
    let included =
        json!({"type": "string", "examples": PRESETS.each_ref().map(|preset| format!("preset:{}", preset.name))});
    let mut policies = map_of(any_of([choice(Mode::NAMED.map(|(name, _)| name)), json!({"const": false})]));
    policies["propertyNames"] = json!({"examples": PresetPolicy::all().map(|policy| policy.slug).collect::<Value>()});
    upstream_keys().chain([
        ("routes", "Sends path prefixes to other origins. The longest matching prefix is used.", list(route)),
        (
            "status",
            "`monitor` evaluates and logs rules without enforcing them, and `bypass` runs no rules",
            choice(Status::NAMED.map(|(name, _)| name)),
        ),
        ("rules", "", list(reference("rule"))),
        ("include", "Rule files, glob patterns and presets to include", one_or_many(included)),
        ("policies", "Sets the mode of each policy, by slug. `celwall presets` lists the slugs.", policies),
        (
            "exemptions",
            "Turns off detection of content tags in specific fields",
            list(object(exemption, &["path", "field"])),
        ),
        ("tests", "The rule tests that `celwall test` runs", list(reference("test"))),
        (
            "api",
            "Which paths of the domain are an API",
            object([("api_urls", "Path prefixes", scalars()), ("is_api", "The whole domain is an API", flag())], &[]),
        ),
        (
            "ddos",
            "The thresholds at which flood mode starts. `{}` uses the defaults.",
            object(
                [
                    ("global_threshold", "Requests to the domain in 10 s", amount()),
                    ("burst_threshold", "Requests to the domain in 2 s", amount()),
                    ("sub_second_threshold", "Requests from one IP address in 0.1 s", amount()),
                    ("duration", "The minimum duration of flood mode", amount()),
                ],
                &[],
            ),
        ),
        (
            "cors",
            "CORS settings for celwall's own responses, such as the block page",
            object(
                [
                    ("origins", "Allowed origins, such as https://app.example.com", scalars()),
                    ("credentials", "", flag()),
                ],
                &["origins"],
            ),
        ),
        ("pages", "Customises the pages that celwall shows to visitors", reference("pages")),
    ])
}

/// The keys of `challenge` that a domain may set for itself.
fn domain_challenge_keys() -> [Property; 2] {
    [
        ("cookie_domain", "The Domain attribute of the pass cookie, to share it with subdomains", scalar()),
        ("skip_paths", "Paths on which GET and HEAD requests are never challenged", scalars()),
    ]
}

/// The keys that apply to the whole process.
fn process_keys() -> [Property; 14] {
    let certificate =
        object(properties_of(scalar, "cert: A PEM file\nkey: A PEM file, if the key is not in `cert`"), &["cert"]);
    let acme = properties_of(
        scalar,
        "email:
         directory: The ACME directory URL, by default Let's Encrypt's
         ca_file: The CA to trust for the ACME server's own certificate",
    )
    .chain([
        (
            "names",
            "The host names to get certificates for, by default all domain names and aliases except wildcards",
            scalars(),
        ),
        (
            "eab",
            "External account binding",
            object(properties_of(scalar, "key_id:\nhmac_key:"), &["key_id", "hmac_key"]),
        ),
    ]);
    let tls = [
        ("acme", "Gets and renews certificates automatically", object(acme, &[])),
        ("listen", "", scalars()),
        ("certificates", "", one_or_many(certificate)),
        ("redirect_http", "Redirects HTTP to HTTPS: `true`, or the port to redirect to", scalar()),
    ];
    let client_ip = [
        ("trusted_proxies", "The IP addresses and CIDR ranges of the proxies in front of celwall", scalars()),
        ("header", "The header in which a trusted proxy sends the client's IP address", scalar()),
        ("ipv6_prefix", "The prefix length by which IPv6 addresses are grouped into one client", amount()),
        ("proxy_protocol", "", flag()),
    ];
    let provider = [("provider", "", choice(Service::NAMED.map(|(name, _)| name)))];
    let captcha = object(
        provider.into_iter().chain(properties_of(scalar, "site_key:\nsecret:\nscript_url:\nverify_url:")),
        &["provider", "site_key", "secret"],
    );
    let challenge =
        properties_of(amount, "difficulty: The proof-of-work difficulty. Adding 1 doubles the work.\npass_duration:")
            .chain([
                ("bind_network", "Whether a pass is tied to the client's network", flag()),
                ("captcha", "A captcha provider to use instead of the built-in captcha", captcha),
            ]);
    let crawlers = [
        ("dns_servers", "The DNS servers to query, by default the system's", scalars()),
        ("download_ranges", "", flag()),
    ];
    [
        ("listen", "The addresses to listen on, such as 0.0.0.0:8080", scalars()),
        ("tls", "", object(tls, &[])),
        ("threads", "The number of worker threads, by default one per available core", amount()),
        ("data_dir", "The data directory, which stores keys, API rules, penalties and events", scalar()),
        (
            "store",
            "Where state is stored: `embedded`, or the Redis that a fleet shares",
            any_of([
                scalar(),
                object(
                    properties_of(
                        scalar,
                        "url:\nprefix:\npassword: Overrides the password in the URL
                         sentinel_password:\nca_file:\ncert_file: A client certificate\nkey_file:",
                    ),
                    &["url"],
                ),
            ]),
        ),
        (
            "admin",
            "The admin port, which serves the API, the console, metrics and health checks",
            object(properties_of(scalar, "listen:\ntoken:"), &[]),
        ),
        ("access_log", "Where to write the access log: `stdout`, or a file", scalar()),
        ("client_ip", "", object(client_ip, &[])),
        ("geoip", "", object([("databases", "MaxMind-format files", scalars())], &[])),
        ("crawlers", "How crawlers are verified", object(crawlers, &[])),
        (
            "lists",
            "",
            map_of(any_of([
                scalar(),
                list(scalar()),
                object(
                    properties_of(
                        scalar,
                        "file:\nformat: `addresses` or `lines`. By default, the content of the file decides.\nurl:\nrefresh:",
                    ),
                    &[],
                ),
            ])),
        ),
        ("limits", "", object(super::limits::KEYS.map(|key| (key, "", amount())), &[])),
        ("challenge", "", object(challenge.chain(domain_challenge_keys()), &[])),
        (
            "signing_keys",
            "Keys for signing cookies. The first one signs, and all are accepted for verification.",
            scalars(),
        ),
    ]
}

pub fn schema() -> Value {
    let identity = [
        (
            "id",
            "The id under which the domain's data is stored. By default a domain keeps the id that its host names had, \
             and a new one gets an unused id.",
            amount(),
        ),
        ("name", "A host name, a wildcard such as `*.example.com`, or `*` for any host", scalar()),
        ("aliases", "", scalars()),
        ("challenge", "", object(domain_challenge_keys(), &[])),
    ];
    let domains = (
        "domains",
        "The sites to serve, if there is more than one",
        list(object(identity.into_iter().chain(domain_keys()), &["name"])),
    );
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
