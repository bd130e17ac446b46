//! Exemptions: their conditions, presets that hold them, and those made in the console.

use serde_json::{Value, json};

use crate::support::redis::Redis;
use crate::support::*;

const PRESET: &str = "include: [preset:injection]\n";
const ENDPOINT: &str = "/console/api/domains/1/exemptions";
const SCRIPT: &str = "%3Cscript%3Ealert(1)%3C/script%3E";

fn save(target: &str, body: &Value) -> Request {
    post(target, body.to_string()).header("Content-Type", "application/json")
}

#[test]
fn an_event_lists_every_field_with_a_reason_and_no_value() {
    let (celwall, _origin) = Celwall::start(PRESET);
    celwall.send(&post("/", "a=<img+src=secret+onerror=x()>&b=fine&c=secret'+or+'1'='1"));
    celwall.send(&post("/", (0..30).map(|number| format!("f{number}=<script>&")).collect::<String>() + "last=1;id"));
    let events = celwall.events(2);
    let expected = json!([
        {"tag": "xss", "field": "form.a", "reason": "event handler attribute"},
        {"tag": "sql", "field": "form.c", "reason": "SQL condition added"},
    ]);
    assert_eq!(events[0]["detections"], expected);
    assert!(!events[0].to_string().contains("secret"));
    let many = events[1]["detections"].as_array().unwrap();
    assert_eq!((many.len(), &many[19]["field"]), (20, &json!("form.last")));
}

#[test]
fn when_narrows_an_exemption() {
    let exemptions = r#"exemptions:
  - {path: /index.php, when: "request.args['rest_route'].startsWith('/wp/v2/posts')", field: json.content, tags: [xss]}
  - {path: /notes, when: "tags.exists('staff')", field: json.content}
rules: [{name: Staff, source: "request.ip == '192.0.2.1'", action: {tag: {tags: [staff]}}}]"#;
    let (celwall, _origin) = Celwall::start(&format!("{PRESET}{exemptions}"));
    for (target, client, status) in [
        ("/index.php?rest_route=/wp/v2/posts/5", "192.0.2.2", 200),
        ("/index.php?rest_route=/wp/v2/users", "192.0.2.2", 403),
        ("/index.php?rest_route=/wp/v2/posts/5&rest_route=/wp/v2/users", "192.0.2.2", 403),
        ("/index.php", "192.0.2.2", 403),
        ("/notes", "192.0.2.1", 200),
        ("/notes", "192.0.2.2", 403),
    ] {
        assert_eq!(
            celwall.status(&save(target, &json!({"content": "<script>"})).from(client)),
            status,
            "{target} {client}"
        );
    }
}

#[test]
fn when_cannot_read_what_exemptions_decide_or_a_response() {
    for (when, message) in [
        ("tags.exists('xss')", "cannot read the content tag `xss`"),
        ("request.limit_rate(interval=1, requests=1)", "cannot contain a rate limit"),
        ("response.status == 200", "response"),
    ] {
        let output = Folder::new(format!("{PRESET}exemptions: [{{path: /, field: form.a, when: {when:?}}}]")).check();
        assert_eq!(output.code, 1, "{when}");
        assert_contains(&output.stderr, message);
    }
}

#[test]
fn what_is_exempt_in_a_query_is_exempt_in_a_referer_that_repeats_it() {
    let (celwall, _origin) =
        Celwall::start(&format!("{PRESET}exemptions: [{{path: /search, field: query.q, tags: [xss]}}]"));
    let referred_by =
        |page: String| celwall.status(&get("/logo.png").header("Referer", &format!("http://example.test{page}")));
    let pages =
        [format!("/search?a=1&q={SCRIPT}"), format!("/other?q={SCRIPT}"), format!("/search?q={SCRIPT}&a={SCRIPT}")];
    assert_eq!(pages.map(referred_by), [200, 403, 403]);
    assert_eq!(celwall.events(2)[1]["detections"][0]["repeats"], json!({"path": "/search", "field": "query.a"}));
    celwall.send(&get("/").header("Referer", &format!("http://other.test/find?q={SCRIPT}")));
    assert_eq!(celwall.events(3)[2]["detections"][0].get("repeats"), None);
}

#[test]
fn the_wordpress_preset_exempts_editors_and_not_visitors() {
    let (celwall, _origin) = Celwall::start("include: [preset:injection, preset:wordpress]");
    let (content, form) = (json!({"content": "<script>a()</script>"}), format!("content={SCRIPT}"));
    let widget = json!({"requests": [{"body": {"instance": {"raw": content}}}]});
    for (request, status) in [
        (save("/index.php?rest_route=%2Fwp%2Fv2%2Fposts%2F5&_locale=user", &content), 200),
        (save("/?rest_route=/wp/v2/templates/theme//home", &content), 200),
        (save("/blog/wp-json/wp/v2/pages/5/autosaves", &content), 200),
        (save("/wp-json/batch/v1", &widget), 200),
        (post("/wp-admin/post.php", &form), 200),
        (post("/wp-admin/admin-ajax.php", format!("action=replyto-comment&{form}")), 200),
        (get(&format!("/wp-admin/edit.php?s={SCRIPT}")), 200),
        (save("/wp-json/wp/v2/comments", &content), 403),
        (save("/index.php?rest_route=/plugin/v1/form", &content), 403),
        (save("/wp-json/wp/v2/posts?rest.route=/plugin/v1/form", &content), 403),
        (save("/index.php?rest_route=/wp/v2/posts&rest_route=/plugin/v1/form", &content), 403),
        (save("/other.php/wp-json/wp/v2/posts", &content), 403),
        (post("/wp-admin/admin-ajax.php", format!("action=plugin_form&{form}")), 403),
        (post("/wp-admin/admin-ajax.php?action=heartbeat", format!("action=plugin_form&{form}")), 403),
        (post("/wp-admin/admin-ajax.php?action=heartbeat", format!("+action=plugin_form&{form}")), 403),
        (post("/missing/wp-admin/post.php", format!("rest_route=/plugin/v1/form&{form}")), 403),
        (post("/missing/wp-admin/post.php", "id=1+or+1=1"), 403),
        (post("/wp-comments-post.php", format!("comment={SCRIPT}")), 403),
        (post("/wp-login.php", "log=admin'--"), 403),
        (get(&format!("/?s={SCRIPT}")), 403),
    ] {
        assert_eq!(celwall.status(&request), status, "{}", request.head());
    }
}

#[test]
fn an_exemption_from_the_console_is_stored_exported_and_removed() {
    let (mut celwall, origin) = Celwall::start(PRESET);
    let (edit, exemption) =
        (post("/posts/7", "content=<script>"), json!({"path": "/posts/*", "field": "form.content", "tags": ["xss"]}));
    let id = celwall.api().expect(201, "POST", ENDPOINT, &exemption)["id"].clone();
    assert_eq!(celwall.api().expect(201, "POST", ENDPOINT, &exemption)["id"], id);
    celwall.api().expect(422, "POST", ENDPOINT, &json!({"path": "/", "field": "nonsense"}));
    assert_eq!(celwall.status(&edit), 200);

    celwall.signal(rustix::process::Signal::KILL);
    celwall.exit();
    let exported = celwall.folder.run(&["export", "celwall.yaml"]).stdout;
    let from_export = Folder::new("include: [preset:injection, api.yaml]").with("api.yaml", exported).serve(&origin);
    let celwall = celwall.folder.clone().serve(&origin);
    assert_eq!([celwall.status(&edit), from_export.status(&edit)], [200, 200]);
    assert_eq!(celwall.api().get(ENDPOINT), json!([{"id": id, "exemption": exemption}]));
    assert!(!celwall.log().contains("warning"));

    for status in [204, 404] {
        celwall.api().expect(status, "DELETE", &format!("{ENDPOINT}/{id}"), &Value::Null);
    }
    assert_eq!(celwall.status(&edit), 403);
}

#[test]
fn an_exemption_from_the_console_reaches_the_whole_fleet() {
    let (redis, origin) = (Redis::start(), Origin::echo());
    let [one, other] = [(); 2].map(|()| Folder::new(format!("{PRESET}store: {}", redis.url())).serve(&origin));
    let wait_for_status = |node: &Celwall, status| {
        wait_for("the change", || (node.status(&post("/", "a=<script>")) == status).then_some(()))
    };
    let id = one.api().expect(201, "POST", ENDPOINT, &json!({"path": "/", "field": "form.a"}))["id"].clone();
    wait_for_status(&other, 200);
    other.api().expect(204, "DELETE", &format!("{ENDPOINT}/{id}"), &Value::Null);
    wait_for_status(&one, 403);
}

#[test]
fn a_json_refusal_s_message_holds_the_reference() {
    let (celwall, _origin) = Celwall::start(PRESET);
    let refusal = celwall.send(&get("/?id=1+or+1=1").header("Accept", "application/json")).json();
    assert_contains(refusal["message"].as_str().unwrap(), refusal["reference_id"].as_str().unwrap());
}
