//! Domains that include the same files share their compiled rules, and nothing else.

use rustix::process::Signal;
use serde_json::json;

use crate::support::api::{ADVANCED, blocking_path};
use crate::support::*;

fn shared_rules(count: usize) -> String {
    let blocks = (0..count)
        .map(|n| rule(&format!("Path {n}"), &format!("request.path.matches('^/old{n}/[a-z]+$')"), "action: block"));
    blocks.collect::<String>()
        + &rule("Limit", "request.limit_rate(url='^/limited', interval=600, requests=1, scope='ip')", "action: block")
        + &rule("Trap", "request.path == '/trap' or tags.exists('penalty')", "action: {block: {action_duration: 1h}}")
        + &rule("Listed", "request.path in lists.paths", "action: block")
        + &rule("Tagged", "tags.exists('own')", "action: {block: {status_code: 418}}")
}

/// Each domain also has one rule of its own, which sets the tag that a shared rule reads.
fn hosting(domains: usize, rules: usize) -> Folder {
    let domain = |n| {
        let own =
            json!({"name": "Own", "source": format!("request.path == '/own{n}'"), "action": {"tag": {"tags": "own"}}});
        format!("- {{name: site{n}.test, include: [shared.yaml, 'preset:scanners'], rules: [{own}]}}\n")
    };
    let config =
        format!("lists: {{paths: {{file: paths.txt}}}}\ndomains:\n{}", (1..=domains).map(domain).collect::<String>());
    Folder::new(config).with("shared.yaml", shared_rules(rules)).with("paths.txt", "/first")
}

fn on(site: usize, path: &str) -> Request {
    get(path).header("Host", &format!("site{site}.test")).header("User-Agent", "a test")
}

#[test]
fn counters_penalties_and_own_rules_stay_with_their_domain() {
    let origin = Origin::echo();
    let celwall = hosting(3, 20).serve(&origin);
    let statuses = |path| [1, 2, 3].map(|site| celwall.status(&on(site, path)));
    assert_eq!([statuses("/old7/a"), statuses("/own2")], [[403; 3], [200, 418, 200]]);
    let ids: Vec<_> = celwall.events(3).iter().map(|event| event["rule_id"].clone()).collect();
    assert!(ids[0] != ids[1] && ids[1] != ids[2]);

    assert_eq!(celwall.status(&on(3, "/limited")), 200);
    assert_eq!(statuses("/limited"), [200, 200, 403]);
    celwall.api().create(ADVANCED, &blocking_path("/api"));
    assert_eq!([statuses("/api"), statuses("/old7/a")], [[403, 200, 200], [403; 3]]);
    celwall.status(&on(2, "/trap"));
    assert_eq!(statuses("/"), [200, 403, 200]);
    assert_eq!(celwall.metric(&["celwall_rule_matches_total", "site1.test", "Path 7"]), 2);
}

#[test]
fn an_edit_of_a_shared_file_or_list_reaches_every_domain() {
    let celwall = hosting(3, 20).serve(&Origin::echo());
    let statuses = |path| [1, 2, 3].map(|site| celwall.status(&on(site, path)));
    assert_eq!(statuses("/first"), [403; 3]);
    celwall.folder.clone().with("paths.txt", "/second").with("shared.yaml", shared_rules(20).replace("old7/", "new7/"));
    celwall.signal(Signal::HUP);
    wait_for("the reload", || (statuses("/new7/a") == [403; 3]).then_some(()));
    assert_eq!(["/old7/a", "/old8/a", "/first", "/second"].map(statuses), [[200; 3], [403; 3], [200; 3], [403; 3]]);
}

#[test]
fn a_problem_in_a_shared_file_is_reported_once() {
    for (source, kind) in [("request.pth == '/'", "error:"), ("tags.exists('unset')", "warning:")] {
        let outcome = hosting(5, 0).with("shared.yaml", rule("Odd", source, "action: block")).check();
        assert_eq!(outcome.stderr.matches(&format!("{kind} rule \"Odd\"")).count(), 1, "{}", outcome.stderr);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn three_hundred_domains_take_little_more_memory_than_two() {
    let origin = Origin::echo();
    let [few, many] = [2, 300].map(|domains| {
        let celwall = hosting(domains, 200).serve(&origin);
        celwall.signal(Signal::HUP);
        celwall.wait_for_log("reloaded");
        celwall.peak_memory()
    });
    assert!(many < few + 50, "{few} MiB and {many} MiB");
}
