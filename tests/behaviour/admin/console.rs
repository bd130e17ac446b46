//! The console, in real Chromium.

use serde_json::{Value, json};

use crate::support::api::{ADVANCED, CUSTOM};
use crate::support::browser::Browser;
use crate::support::celwall::command;
use crate::support::console::*;
use crate::support::*;

#[test]
fn from_a_reference_id_to_a_lifted_penalty_and_an_edited_rule() {
    let (celwall, _origin) =
        Celwall::start(&format!("rules:\n{}", rule("Banned", "tags.exists('penalty')", "action: block")));
    let eager = json!({"name": "Too eager", "enabled": true, "source": "'admin' in request.path", "action": {"block": {"action_duration": "1h"}}});
    celwall.api().create(ADVANCED, &eager);
    let [shop, home, admin] = ["/badminton", "/", "/admin"].map(|path| get(path).from("192.0.2.7"));
    let reference = celwall.send(&shop).header("x-request-id").unwrap().to_owned();
    assert_eq!(celwall.status(&home), 403);
    wait_for_events(&celwall, 2);

    let browser = Browser::open();
    browser.visit(&format!("http://{}/", celwall.admin));
    browser.type_into("[name=token]", "wrong\n");
    browser.wait_for_text("The token is not valid");
    browser.type_into("[name=token]", &format!("{}\n", celwall.api().token));
    browser.wait_for_text("Top rules");
    browser.type_into("body", "/");
    browser.wait_until("document.activeElement.id == 'find'");
    browser.type_into("#find", &format!("{reference}\n"));
    browser.wait_for_text("Blocked by “Too eager”");
    // The one-hour penalty has been counting down since the block.
    browser.wait_until(r"/penalised for another (5\d|60) min/.test(document.body.innerText)");
    browser.click("#lift");
    browser.wait_for_text("The penalty was lifted");
    assert_eq!(celwall.status(&home), 200);

    browser.click("#edit");
    browser.wait_for_text("request.path is \"/badminton\"");
    replace(&browser, "[name=source]", "request.pth == 1");
    browser.wait_for_text("did you mean `path`?");
    replace(&browser, "[name=source]", "requ\npa\n.startsWith('/admin')");
    browser.wait_for_text("Verdict: pass");
    replace(&browser, "[name=url]", "/admin");
    browser.wait_for_text("Verdict: block (403)");
    assert_eq!((celwall.status(&home), celwall.metric(&["rule_matches_total", "Too eager"])), (200, 1));
    browser.click("#save");
    browser.wait_for_text("was saved and is in effect");
    assert_eq!([shop, admin, home].map(|request| celwall.status(&request)), [200, 403, 403]);
    assert_eq!(browser.console_errors(), Vec::<Value>::new());
}

#[test]
fn rules_are_made_toggled_and_deleted_and_penalties_lifted() {
    let (celwall, _origin) =
        Celwall::start(&format!("rules:\n{}", rule("Banned", "tags.exists('penalty')", "action: block")));
    let custom = json!({"name": "Custom", "enabled": true, "conditions": [{"url": {"url": "/custom"}}], "action": {"block": {}}});
    let custom = celwall.api().create(CUSTOM, &custom);
    let browser = signed_in(&celwall);
    open(&browser, "penalties", "No active penalties");
    open(&browser, "events", "No events yet");
    open(&browser, "rules", "celwall.yaml · read-only");
    assert_eq!(browser.eval("document.querySelector('[aria-label=\"Enable Banned\"]').disabled"), true);

    browser.click("#new");
    browser.type_into("[name=name]", "Trap!");
    browser.click("[name=kind][value=advanced]");
    browser.type_into("[name=source]", "request.path == '/trap'");
    browser.type_into("[name=penalty]", "10m\n");
    browser.wait_for_text("Name: must be letters, digits, spaces");
    replace(&browser, "[name=name]", "Trap\n");
    browser.wait_for_text("New rule");
    browser.wait_for_text("was saved");
    assert_eq!([get("/trap"), get("/")].map(|request| celwall.status(&request.from("2001:db8::7"))), [403, 403]);
    open(&browser, "penalties", "2001:db8::/64");
    browser.click("td button");
    browser.wait_for_text("No active penalties");

    open(&browser, "rules", "Hits");
    browser.wait_until("document.querySelector('tbody tr:last-child td:last-child').innerText == '1'");
    browser.click("[aria-label='Enable Trap']");
    browser.wait_for_text("“Trap” is off");
    assert_eq!(celwall.status(&get("/trap").from("2001:db8::7")), 200);

    browser.click("tbody tr:nth-child(2) a");
    browser.wait_for_text("As an expression");
    browser.type_into("[name=description]", "Described\n");
    browser.wait_for_text("“Custom” was saved");
    assert_eq!(
        (&celwall.api().get(&custom)["description"], celwall.status(&get("/custom"))),
        (&json!("Described"), 403)
    );
    browser.click("tbody tr:nth-child(2) a");
    browser.click("#delete");
    browser.post("/alert/accept", json!({}));
    browser.wait_for_text("was deleted");
    assert_eq!((celwall.status(&get("/custom")), browser.console_errors()), (200, vec![]));
}

#[test]
fn policies_are_switched_and_lasting_tags_cleared() {
    let (celwall, _origin) = Celwall::start(&blocking("request.path == '/' and tags.exists('marked')"));
    let browser = signed_in(&celwall);
    open(&browser, "policies", "WAF and OWASP top threats");
    for (mode, said, status) in [("active", "is active", 403), ("monitor", "is in monitor mode", 200)] {
        browser.click(&format!("[data-key='sql-injection {mode}']"));
        browser.wait_for_text(said);
        assert_eq!(celwall.status(&get("/a?id=1+or+1=1")), status);
    }
    browser.wait_until("document.querySelector('td.number').innerText == '2'");

    open(&browser, "rules", "nothing sets the tag `marked`");
    browser.click("#new");
    browser.type_into("[name=name]", "Mark");
    browser.click("[name=kind][value=advanced]");
    browser.type_into("[name=source]", "request.path == '/trap'");
    browser.type_into("[name=action]", "tag");
    browser.type_into("[name=tags]", "marked");
    browser.type_into("[name=duration]", "1h\n");
    browser.wait_for_text("was saved and is in effect.");
    assert_eq!([get("/trap"), get("/")].map(|request| celwall.status(&request)), [200, 403]);
    open(&browser, "penalties", "IP address");
    browser.click("#lasting-tags button");
    browser.wait_for_text("No lasting tags");
    assert_eq!((celwall.status(&get("/")), browser.console_errors()), (200, vec![]));
}

#[test]
fn untrusted_text_is_escaped_in_every_view_and_fits_a_phone() {
    let (celwall, _origin) = Celwall::start(&blocking("tags.exists('xss')"));
    let browser = signed_in(&celwall);
    use_a_phone(&browser);
    let markup = "<img src=x onerror=alert(1)>";
    let is_harmless = || assert_harmless(&browser);
    open(&browser, "events", "No events yet");
    celwall.send(&get(&format!("/{}{}", markup.replace(' ', "%20"), "a".repeat(900))).header("User-Agent", markup));
    browser.wait_for_text(markup);
    is_harmless();
    browser.type_into("tbody a", "\n");
    browser.wait_for_text("xss was detected in path");
    is_harmless();
    browser.click("#edit");
    browser.wait_for_text("This rule is read-only here");
    is_harmless();
    for (view, text) in [("overview", markup), ("rules", "Under test"), ("penalties", "No active penalties")] {
        open(&browser, view, text);
        is_harmless();
    }
    assert_eq!(browser.console_errors(), Vec::<Value>::new());
    assert_eq!(
        browser.eval("(() => { try { document.body.innerHTML = '<b>' } catch { return 'refused' } })()"),
        "refused"
    );
}

#[test]
fn another_site_cannot_use_a_signed_in_browser() {
    let (celwall, origin) = Celwall::start("rules: []");
    let browser = signed_in(&celwall);
    assert_eq!(browser.eval("[document.cookie, location.hash]"), json!(["", "#/overview"]));
    browser.visit(&origin.url());
    let rule = api::blocking_path("/").to_string();
    browser.eval(&format!("fetch('http://{}{ADVANCED}', {{method: 'POST', mode: 'no-cors', credentials: 'include', body: {rule:?}}}).then(() => 1, () => 0)", celwall.admin));
    assert_eq!(celwall.api().get(ADVANCED)["count"], 0);
    let page = Connection::open(celwall.admin).send(&get("/"));
    assert_contains(page.header("content-security-policy").unwrap(), "frame-ancestors 'none'");
    for path in ["node", "events", "overview", "penalties", "domains/1/rules", "domains/1/address?ip=192.0.2.7"] {
        assert_eq!(Connection::open(celwall.admin).send(&get(&format!("/console/api/{path}"))).status(), 401);
    }
}

#[test]
fn the_demo_s_link_signs_in_and_a_fleet_s_node_says_whose_events_it_shows() {
    let demo =
        Folder::new("").start(command().args(["demo", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]));
    let (log, browser) = (demo.log(), Browser::open());
    demo.send(&get("/.env"));
    browser.visit(log.split_once("signs you in): ").unwrap().1.lines().next().unwrap());
    browser.wait_for_text("Block hunts for secrets");
    browser.wait_until("document.images[0].naturalWidth > 0");

    let redis = redis::Redis::start();
    let (node, _origin) = Celwall::start(&format!("store: {}", redis.url()));
    browser.visit(&format!("http://{}/#token={}", node.admin, node.api().token));
    browser.wait_for_text("only. Rules and penalties are shared by the whole fleet");
    drop(redis);
    browser.wait_for_text("This node is degraded: Redis cannot be reached");
}

#[test]
fn a_false_alarm_is_exempted_and_the_exemption_removed() {
    let (celwall, _origin) = Celwall::start("include: [preset:injection]");
    let edit = |id: u32| post(&format!("/posts/{id}"), "content=<script>");
    assert_eq!(celwall.status(&edit(7)), 403);
    wait_for_events(&celwall, 1);
    let browser = signed_in(&celwall);
    open(&browser, "events", "/posts/7");
    browser.click("tbody tr");
    browser.wait_for_text("xss was detected in form.content: script element.");
    browser.click("#false-alarm");
    browser.wait_for_text("path: \"/posts/*\"");
    assert_eq!(celwall.status(&edit(8)), 403);
    browser.click("#exempt");
    browser.wait_for_text("The exemption is in effect");
    assert_eq!([edit(8), post("/posts/8", "title=<script>")].map(|request| celwall.status(&request)), [200, 403]);

    browser.click("dialog button");
    open(&browser, "rules", "Exemptions");
    browser.click("[aria-label='Remove the exemption for form.content']");
    browser.wait_for_text("The exemption was removed");
    assert_eq!(celwall.status(&edit(8)), 403);
    assert_eq!(browser.console_errors(), Vec::<Value>::new());
}
