//! The management API. `tests/sdk` runs the vendor's own client against it too.

use std::os::unix::fs::PermissionsExt;
use std::{fs, thread};

use serde_json::Value::Null;
use serde_json::{Value, json};

use crate::support::api::{ADVANCED, CUSTOM, FIREWALL, blocking_path};
use crate::support::*;

fn with(mut rule: Value, changes: Value) -> Value {
    changes.as_object().unwrap().iter().for_each(|(name, value)| rule[name] = value.clone());
    rule
}

#[test]
fn only_health_and_metrics_need_no_token() {
    let (celwall, origin) = Celwall::start("");
    let token = celwall.api().token;
    assert_eq!(
        fs::metadata(celwall.folder.path("celwall-data/admin.token")).unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert!(!celwall.log().contains(&token));
    let status = |request: Request| Connection::open(celwall.admin).send(&request).status();
    for (path, expected) in
        [("/healthz", 200), ("/metrics", 200), ("/openapi.json", 401), (ADVANCED, 401), ("/waap/v3", 401)]
    {
        assert_eq!(status(get(path)), expected, "{path}");
    }
    for (scheme, expected) in [("APIKey", 200), ("apikey", 200), ("Bearer", 200), ("Basic", 401)] {
        assert_eq!(status(get(ADVANCED).header("Authorization", &format!("{scheme} {token}"))), expected, "{scheme}");
    }
    for wrong in ["", "APIKey", "APIKey ", &token, &format!("APIKey {token}x"), &format!("APIKey {}", &token[1..])] {
        assert_eq!(status(get(ADVANCED).header("Authorization", wrong)), 401, "{wrong}");
    }

    assert_eq!(celwall.send(&celwall.api().request("GET", ADVANCED, &Null)).text(), "origin");
    assert_eq!(origin.last().target(), ADVANCED);
}

#[test]
fn a_configured_token_replaces_the_generated_one() {
    let (folder, origin) = (Folder::new("rules: []"), Origin::echo());
    let celwall =
        folder.start(folder.server().env("CELWALL_ORIGIN", origin.url()).env("CELWALL_ADMIN_TOKEN", "chosen"));
    let mut api = celwall.api();
    api.expect(401, "GET", ADVANCED, &Null);
    api.token = "chosen".into();
    assert_eq!(api.get(ADVANCED)["count"], 0);
}

#[test]
fn each_change_is_enforced_by_the_time_of_its_reply() {
    let (celwall, _origin) = Celwall::start("");
    let (api, mut connection) = (celwall.api(), celwall.connect());
    let mut statuses = || ["/a", "/b"].map(|path| connection.send(&get(path)).status());
    assert_eq!(statuses(), [200, 200]);
    let rule = api.create(ADVANCED, &blocking_path("/a"));
    assert_eq!(statuses(), [403, 200]);
    api.expect(204, "PATCH", &rule, &json!({"source": "request.path == '/b'"}));
    assert_eq!(statuses(), [200, 403]);
    api.expect(204, "PATCH", &format!("{rule}/disable"), &Null);
    assert_eq!(statuses(), [200, 200]);

    let second_generation = rule.replace("v1", "v2");
    assert_eq!(api.expect(200, "PATCH", &format!("{second_generation}/enable"), &Null), json!({"enabled": true}));
    let changed = api.expect(200, "PATCH", &second_generation, &json!({"action": {"block": {"status_code": 418}}}));
    assert_eq!(changed, api.get(&rule));
    assert_eq!(statuses(), [200, 418]);
    api.expect(204, "PATCH", "/waap/v1/domains/1", &json!({"status": "monitor"}));
    assert_eq!(statuses(), [200, 200]);
    assert_eq!(api.expect(200, "PATCH", "/waap/v2/domains/1", &json!({"status": "active"}))["status"], "active");
    assert_eq!(statuses(), [200, 418]);
    api.expect(204, "DELETE", &rule, &Null);
    assert_eq!(statuses(), [200, 200]);
    api.expect(404, "GET", &rule, &Null);
}

#[test]
fn lists_filter_order_and_page() {
    let (celwall, _origin) = Celwall::start("");
    let api = celwall.api();
    for changes in [
        json!({"name": "Block bots", "description": "first"}),
        json!({"name": "allow office", "action": {"allow": {}}, "enabled": false}),
        json!({"name": "Block errors", "description": "second", "phase": "header_filter"}),
    ] {
        api.create(ADVANCED, &with(blocking_path("/"), changes));
    }
    for (query, ids) in [
        ("", json!([1, 2, 3])),
        ("name=Block*", json!([1, 3])),
        ("name=*o*e", json!([2])),
        ("name=block+bots", json!([1])),
        ("name=Block", json!([])),
        ("name=.*", json!([])),
        ("description=*d", json!([3])),
        ("enabled=false", json!([2])),
        ("action=block&phase=access", json!([1])),
        ("ordering=name", json!([2, 1, 3])),
        ("ordering=-id", json!([3, 2, 1])),
        ("ordering=-id&limit=1&offset=1", json!([2])),
        ("offset=3", json!([])),
    ] {
        assert_eq!(api.column(&format!("{ADVANCED}?{query}"), "id"), ids, "{query}");
    }
    assert_eq!(api.get(&format!("{ADVANCED}?limit=0")), json!({"limit": 0, "offset": 0, "count": 3, "results": []}));
    assert_eq!(api.get(CUSTOM)["count"], 0);
    for query in ["limit=101", "offset=-1", "ordering=source", "enabled=perhaps", "action=drop", "enable=true"] {
        assert_eq!(api.expect(422, "GET", &format!("{ADVANCED}?{query}"), &Null)["errors"][0]["loc"][0], "query");
    }
}

#[test]
fn the_contracts_limits_are_enforced_and_name_the_field() {
    let (celwall, _origin) = Celwall::start("");
    let api = celwall.api();
    let url = json!({"url": {"url": "/a"}});
    for (collection, changes, field) in [
        (ADVANCED, json!({"name": null}), "name"),
        (ADVANCED, json!({"name": "no-dashes"}), "name"),
        (ADVANCED, json!({"name": "x".repeat(101)}), "name"),
        (ADVANCED, json!({"description": "x".repeat(101)}), "description"),
        (ADVANCED, json!({"enabled": "yes"}), "enabled"),
        (ADVANCED, json!({"phase": "log"}), "phase"),
        (ADVANCED, json!({"action": {}}), "action"),
        (ADVANCED, json!({"action": {"allow": {}, "block": {}}}), "action"),
        (ADVANCED, json!({"action": {"block": {"status_code": 500}}}), "action.block.status_code"),
        (ADVANCED, json!({"action": {"block": {"action_duration": "soon"}}}), "action.block.action_duration"),
        (ADVANCED, json!({"action": {"tag": {"tags": ["a"], "scope": "cookie"}}}), "action.tag.scope"),
        (ADVANCED, json!({"action": {"tag": {"tags": []}}}), "action.tag.tags"),
        (ADVANCED, json!({"source": "response.status == 500"}), "source"),
        (CUSTOM, json!({"conditions": []}), "conditions"),
        (CUSTOM, json!({"conditions": vec![&url; 6]}), "conditions"),
        (CUSTOM, json!({"conditions": [url, {"ip": {"ip_address": "1.2.3"}}]}), "conditions.1.ip.ip_address"),
        (CUSTOM, json!({"conditions": [{"url": {"url": "/a", "negaton": true}}]}), "conditions.0.url.negaton"),
        (CUSTOM, json!({"conditions": [{"url": {"url": "(", "match_type": "Regex"}}]}), "conditions"),
        (FIREWALL, json!({"conditions": [url]}), "conditions.0.url"),
        (
            FIREWALL,
            json!({"conditions": [{"ip": {"ip_address": "192.0.2.1"}}], "action": {"captcha": {}}}),
            "action.captcha",
        ),
    ] {
        let problem = api.expect(422, "POST", collection, &with(blocking_path("/"), changes));
        assert!(problem["detail"].as_str().unwrap().starts_with(&format!("body.{field}: ")), "{field}: {problem}");
    }
    assert_eq!([ADVANCED, CUSTOM, FIREWALL].map(|collection| api.get(collection)["count"] == 0), [true; 3]);

    let broken = api.request("POST", ADVANCED, &Null).body("{\"name\":");
    assert_eq!(Connection::open(api.address).send(&broken).status(), 400);
    api.expect(404, "GET", "/waap/v1/domains/2/advanced-rules", &Null);
    api.expect(405, "PUT", ADVANCED, &Null);
}

#[test]
fn a_wrong_value_is_answered_with_the_valid_ones() {
    let (celwall, _origin) = Celwall::start("");
    let api = celwall.api();
    let unavailable = with(blocking_path("/"), json!({"action": {"block": {"status_code": 503}}}));
    let problem = api.expect(422, "POST", ADVANCED, &unavailable);
    assert_eq!(problem["detail"], "body.action.block.status_code: must be one of [403,405,418,429]");
    let trial = api.expect(200, "POST", "/console/api/domains/1/trial", &json!({"rule": unavailable}));
    assert_eq!(trial["problems"][0]["help"], "expected one of: 403, 405, 418, 429");

    let misspelt = with(blocking_path("/"), json!({"action": {"tag": {"tags": ["a"], "scop": "ip"}}}));
    assert_eq!(
        api.expect(422, "POST", ADVANCED, &misspelt)["errors"][0]["detail"],
        "is unknown; expected one of: tags, duration, scope; did you mean `scope`?"
    );
}

#[test]
fn a_source_that_does_not_compile_gets_the_compilers_message_and_changes_nothing() {
    let (celwall, _origin) = Celwall::start("");
    let api = celwall.api();
    let rule = api.create(ADVANCED, &blocking_path("/a"));
    let problem = api.expect(422, "PATCH", &rule, &json!({"name": "Renamed", "source": "request.pth == '/b'"}));
    assert_eq!(problem["errors"][0]["loc"], json!(["body", "source"]));
    for part in ["pth", "^^^", "did you mean"] {
        assert_contains(problem["errors"][0]["detail"].as_str().unwrap(), part);
    }
    assert_eq!(api.get(&rule)["name"], "Under test");
    assert_eq!(celwall.status(&get("/a")), 403);
}

#[test]
fn file_rules_are_listed_with_stable_ids_and_are_read_only() {
    let kept = "- {name: Kept, conditions: [{country: {country_code: NO}}], action: handshake}\n";
    let (celwall, _origin) = Celwall::start(&format!("rules:\n{kept}"));
    let api = celwall.api();
    let listed = api.get(CUSTOM)["results"][0].clone();
    assert_eq!(listed["conditions"], json!([{"country": {"country_code": ["NO"], "negation": false}}]));
    assert_eq!((&listed["action"], &listed["enabled"]), (&json!({"handshake": {}}), &json!(true)));

    let path = format!("{CUSTOM}/{}", listed["id"]);
    let mine = api.expect(201, "POST", CUSTOM, &with(listed.clone(), json!({"name": "Copy"})));
    for (method, path, body) in [
        ("PATCH", path.clone(), json!({"name": "Other"})),
        ("PATCH", format!("{path}/disable"), Null),
        ("DELETE", path, Null),
        ("POST", format!("{CUSTOM}/bulk_delete"), json!({"rule_ids": [mine["id"], listed["id"]]})),
    ] {
        assert_contains(api.expect(409, method, &path, &body)["detail"].as_str().unwrap(), "celwall.yaml, line 3");
    }
    assert_eq!(api.get(CUSTOM)["count"], 2);

    let (moved, _origin) = Celwall::start(&format!("{}{kept}", blocking("false")));
    assert_eq!(moved.api().column(CUSTOM, "id"), json!([listed["id"]]));
}

#[test]
fn firewall_rules_come_first_and_allow_beats_block() {
    let (celwall, _origin) = Celwall::start(&format!(
        "{}{}",
        blocking("request.path == '/a'"),
        rule("Open", "request.path == '/b'", "action: allow")
    ));
    let firewall = |action: &str, condition| json!({"name": "Wall", "enabled": true, "action": {action: {}}, "conditions": [condition]});
    celwall.api().create(
        FIREWALL,
        &firewall("block", json!({"ip_range": {"lower_bound": "192.0.2.0", "upper_bound": "192.0.2.9"}})),
    );
    celwall.api().create(FIREWALL, &firewall("allow", json!({"ip": {"ip_address": "192.0.2.5"}})));
    for (client, statuses) in [("192.0.2.9", [403, 403]), ("192.0.2.5", [200, 200]), ("192.0.2.10", [403, 200])] {
        assert_eq!(["/a", "/b"].map(|path| celwall.status(&get(path).from(client))), statuses, "{client}");
    }
}

#[test]
fn a_rule_belongs_to_one_domain_and_one_kind() {
    let origin = Origin::echo();
    let domain = |id, name| format!("- {{id: {id}, name: {name}, origin: '{}'}}\n", origin.url());
    let folder = Folder::new(format!("domains:\n{}{}", domain(1, "a.test"), domain(7, "b.test")));
    let celwall = folder.start(&mut folder.server());
    let api = celwall.api();
    let rule = api.create(ADVANCED, &blocking_path("/"));
    assert_eq!(["a.test", "b.test"].map(|host| celwall.status(&get("/").header("Host", host))), [403, 200]);
    api.expect(404, "DELETE", &rule.replace("domains/1", "domains/7"), &Null);
    api.expect(404, "DELETE", &rule.replace("advanced", "custom"), &Null);
    assert_eq!(api.column("/waap/v2/domains?ordering=-id", "name"), json!(["b.test", "a.test"]));
    assert_eq!(api.column("/waap/v1/domains?ids=7&ids=9", "name"), json!(["b.test"]));
}

#[test]
fn concurrent_updates_lose_no_field() {
    let (celwall, _origin) = Celwall::start("");
    let api = celwall.api();
    let rule = api.create(ADVANCED, &blocking_path("/"));
    let value = |field, round| {
        if field == "source" { format!("request.path == '/{round}'") } else { format!("{field} {round}") }
    };
    thread::scope(|scope| {
        for field in ["name", "description", "source"] {
            let (api, rule) = (&api, &rule);
            scope.spawn(move || {
                for round in 0..20 {
                    api.expect(204, "PATCH", rule, &json!({field: value(field, round)}));
                    assert_eq!(api.get(rule)[field], value(field, round));
                }
            });
        }
    });
    assert_eq!(celwall.status(&get("/19")), 403);
}

#[test]
fn editing_other_rules_keeps_a_limiters_count() {
    let (celwall, _origin) = Celwall::start("");
    let api = celwall.api();
    let limited = api.create(
        ADVANCED,
        &with(blocking_path("/"), json!({"source": "request.limit_rate(interval=600, requests=2, scope='ip')"})),
    );
    assert_eq!(celwall.statuses(&get("/"), 2), [200, 200]);
    api.create(ADVANCED, &blocking_path("/other"));
    api.expect(204, "PATCH", &limited, &json!({"name": "Renamed"}));
    assert_eq!(celwall.status(&get("/")), 403);
}

#[test]
fn a_rule_gets_the_vendors_defaults() {
    let (celwall, _origin) = Celwall::start("rules: [{name: In the file, source: 'false', action: block}]");
    let api = celwall.api();
    let path = api.create(ADVANCED, &with(blocking_path("/"), json!({"enabled": null})));
    assert_eq!((&api.get(&path)["enabled"], celwall.status(&get("/"))), (&json!(false), 200));
    assert_eq!(
        api.column(ADVANCED, "action"),
        json!([{"block": {"status_code": 403}}, {"block": {"status_code": 403}}])
    );

    api.expect(204, "PATCH", &path, &json!({"enabled": true}));
    api.expect(204, "PATCH", &path, &json!({"action": {"block": {"action_duration": "0s"}}}));
    assert_eq!(celwall.status(&get("/")), 403);
    assert_eq!(api.get("/waap/v1/ip-reputation?ip=127.0.0.1")["count"], 0);
}

#[test]
fn a_rule_without_enabled_is_refused_or_said_to_be_off() {
    let (celwall, _origin) = Celwall::start("");
    let api = celwall.api();
    let description = api.get("/openapi.json");
    let requires_enabled = |kind: &str| {
        let operation = &description["paths"][format!("/waap/v2/domains/{{domain_id}}/{kind}-rules")]["post"];
        let schema = &operation["requestBody"]["content"]["application/json"]["schema"];
        schema["required"].as_array().unwrap().contains(&json!("enabled"))
    };
    assert_eq!(["custom", "firewall", "advanced"].map(requires_enabled), [true, true, false]);

    let rule = json!({"name": "Ban", "conditions": [{"ip": {"ip_address": "192.0.2.1"}}], "action": {"block": {}}});
    for collection in [CUSTOM, FIREWALL] {
        for body in [rule.clone(), with(rule.clone(), json!({"enabled": null}))] {
            let refusal = api.expect(422, "POST", collection, &body);
            assert_eq!(refusal["errors"], json!([{"loc": ["body", "enabled"], "detail": "is required"}]));
        }
        assert_eq!(api.get(collection)["count"], 0);
        let path = api.create(collection, &with(rule.clone(), json!({"enabled": true})));
        api.expect(204, "PATCH", &path, &json!({"name": "Renamed"}));
        assert_eq!(api.get(&path)["enabled"], true);
    }

    let rule = json!({"name": "Hide", "source": "request.path == '/a'", "action": {"block": {}}});
    let created = api.expect(201, "POST", ADVANCED, &rule);
    assert_eq!(created["enabled"], false);
    assert_contains(created["warnings"][0].as_str().unwrap(), "the rule is off");
    for enabled in [false, true] {
        let created = api.expect(201, "POST", ADVANCED, &with(rule.clone(), json!({"enabled": enabled})));
        assert_eq!(created.get("warnings"), None);
    }
}

#[test]
fn a_rule_s_warnings_are_returned_logged_and_listed_for_the_console() {
    let (celwall, _origin) = Celwall::start("");
    let api = celwall.api();
    let source = "whois.country == 'UK' or tags.exists('botnetclient')";
    let created = api.expect(201, "POST", ADVANCED, &with(blocking_path("/"), json!({"source": source})));
    assert_contains(created["warnings"][0].as_str().unwrap(), "`UK` is not a country code");
    assert_contains(created["warnings"][1].as_str().unwrap(), "a Gcore WAAP tag that celwall does not support");
    celwall.wait_for_log("nothing sets the tag `botnetclient`");
    assert_eq!(api.get("/console/api/domains/1/rules")[0]["warnings"], created["warnings"]);

    let mended =
        api.expect(200, "PATCH", "/waap/v2/domains/1/advanced-rules/1", &json!({"source": "tags.exists('scanner')"}));
    assert_eq!(mended.get("warnings"), None);
}

#[test]
fn the_descriptor_and_the_description_match_the_product() {
    let (celwall, _origin) = Celwall::start("");
    let api = celwall.api();
    let descriptor = api.get("/waap/v1/advanced-rules/descriptor");
    let attributes =
        descriptor["objects"].as_array().unwrap().iter().flat_map(|object| object["attrs"].as_array().unwrap());
    let hints: Vec<_> = attributes.map(|attribute| attribute["hint"].as_str().unwrap()).collect();
    assert!(hints.len() > 40 && hints.contains(&"whois.country"), "{hints:?}");
    for hint in hints {
        let source = format!("size([{hint}]) == 1");
        api.create(
            ADVANCED,
            &with(blocking_path("/"), json!({"source": source, "phase": "body_filter", "enabled": false})),
        );
    }
    assert_eq!(api.column("/waap/v1/tags?name=pen*", "name"), json!(["penalty"]));

    let description = api.get("/openapi.json");
    let manual =
        concat!(include_str!("../../../docs/reference/api.md"), include_str!("../../../docs/reference/analytics.md"));
    for path in description["paths"].as_object().unwrap().keys() {
        let short = ["advanced", "custom", "firewall"]
            .iter()
            .fold(path[8..].to_owned(), |path, kind| path.replace(&format!("}}/{kind}-"), "}/KIND-"));
        assert!(manual.contains(&format!("`{short}`")), "the manual lacks {short}");
    }
}

#[test]
fn among_many_rules_each_change_is_in_force_at_once_and_in_order() {
    let (celwall, _origin) = Celwall::start("");
    let api = celwall.api();
    for number in 1..=300 {
        api.create(ADVANCED, &blocking_path(&format!("/{number}")));
        assert_eq!([number, number / 2 + number % 2].map(|at| celwall.status(&get(&format!("/{at}")))), [403; 2]);
    }
    for id in [1, 200, 300] {
        let rule = format!("{ADVANCED}/{id}");
        let change = json!({"source": "request.path == '/all'", "action": {"block": {"status_code": if id == 1 { 418 } else { 429 }}}});
        api.expect(204, "PATCH", &rule, &change);
        assert_eq!([format!("/{id}"), "/all".into()].map(|path| celwall.status(&get(&path))), [200, 418]);
    }
    for (id, status) in [(1, 429), (300, 429), (200, 200)] {
        api.expect(204, "DELETE", &format!("{ADVANCED}/{id}"), &serde_json::Value::Null);
        assert_eq!(celwall.status(&get("/all")), status);
    }
}
