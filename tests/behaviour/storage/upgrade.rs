//! Migrating what a release stored, when something gets in the way. `released.rs` checks the ordinary case.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{fs, thread};

use serde_json::json;

use super::fleet::{lift_penalty, restart, stop, wait_for_health, wait_for_status};
use super::managed_redis::{cluster, documented_user};
use super::released::*;
use crate::support::api::{ADVANCED, blocking_path};
use crate::support::celwall::{finish, in_shell};
use crate::support::redis::Redis;
use crate::support::*;

const STORE: &str = "celwall-data/celwall.db";
const EVENTS: &str = "celwall-data/events.db";
/// In the year 2126.
const FAR_AHEAD: u64 = 4_951_753_221_795_180;

fn release(version: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released").join(version)
}

fn database(folder: &Folder, file: &str) -> rusqlite::Connection {
    rusqlite::Connection::open(folder.path(file)).unwrap()
}

fn number(folder: &Folder, file: &str, query: &str) -> i64 {
    database(folder, file).query_row(query, [], |row| row.get(0)).unwrap()
}

fn format_of(folder: &Folder, file: &str) -> i64 {
    number(folder, file, "PRAGMA user_version")
}

/// Runs an `INSERT` that selects from `numbers`, whose column `n` counts up to `count`.
fn fill(folder: &Folder, file: &str, count: u32, insert: &str) {
    let numbers =
        format!("WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count})");
    database(folder, file).execute_batch(&format!("{numbers} {insert}")).unwrap();
}

/// Adds events as 0.1 stored them, with no `reason`.
fn add_old_events(folder: &Folder, count: u32) {
    let insert = r#"INSERT INTO events (weight, time, reference_id, domain, domain_id, rule_id, action, enforced, client_ip,
        method, path, detections)
        SELECT 1, unixepoch() * 1000000, hex(randomblob(12)), '*', 1, 1, 'block', 1, '10.0.' || (n / 256) || '.' || (n % 256),
        'POST', '/added', '[{"tag":"xss","field":"form.comment"}]' FROM numbers"#;
    fill(folder, EVENTS, count, insert);
}

fn stored_events(celwall: &Celwall, path: &str) -> u64 {
    celwall.api().get(&format!("/waap/v1/analytics/requests?start=2020-01-01&path={path}"))["count"].as_u64().unwrap()
}

/// Starts a server, and kills it as soon as `file` is longer than `length`.
fn kill_when_longer(folder: &Folder, file: &str, length: u64, origin: &Origin) {
    let mut command = folder.server();
    let mut child = command.env("CELWALL_ORIGIN", origin.url()).stderr(Stdio::null()).spawn().unwrap();
    let start = std::time::Instant::now();
    let is_short = || !folder.path(file).metadata().is_ok_and(|file| file.len() > length);
    while is_short() && start.elapsed() < TIMEOUT {
        thread::yield_now();
    }
    child.kill().unwrap();
    child.wait().unwrap();
}

#[test]
fn migrated_files_have_the_schema_of_new_ones() {
    let (new, origin) = Celwall::start("");
    let schema = |folder: &Folder, file| -> String {
        let query =
            "SELECT group_concat(item, ' ' ORDER BY item) FROM (SELECT concat(object.name, ':', cid, column.name,
            column.type, pk) AS item FROM sqlite_schema AS object LEFT JOIN pragma_table_info(object.name) AS column)";
        database(folder, file).query_row(query, [], |row| row.get(0)).unwrap()
    };
    for release in releases() {
        let folder = folder_of(&release, Some("alone/data"));
        stop(&mut serve(&folder, "embedded", &origin));
        for file in [STORE, EVENTS] {
            assert_eq!(schema(&folder, file), schema(&new.folder, file));
            assert_eq!(format_of(&folder, file), 2);
        }
        // What was written at the first start is read at the second.
        assert_rules_penalties_and_pass(&serve(&folder, "embedded", &origin), &release.join("alone"));
    }
}

#[test]
fn a_kill_while_the_store_is_migrated_loses_nothing() {
    let origin = Origin::echo();
    let release = release("0.2.0");
    let folder = wait_for("a kill before the new file is in place", || {
        let folder = folder_of(&release, Some("alone/data"));
        let insert = format!(
            "INSERT INTO penalties SELECT 1, '10.0.' || (n / 256) || '.' || (n % 256), 1, 1, {FAR_AHEAD}, 1, 1, 0 FROM numbers"
        );
        fill(&folder, STORE, 15_000, &insert);
        kill_when_longer(&folder, "celwall-data/celwall.new", 0, &origin);
        (folder.path("celwall-data/celwall.new").exists()).then_some(folder)
    });
    assert_eq!(format_of(&folder, STORE), 1);
    let celwall = serve(&folder, "embedded", &origin);
    assert_eq!(celwall.api().get("/console/api/penalties")["count"], 15_001);
    assert_tags_settings_and_certificate(&celwall, &release.join("alone"));
    assert_rules_penalties_and_pass(&celwall, &release.join("alone"));
    assert!(!folder.path("celwall-data/celwall.new").exists());
}

#[test]
fn a_kill_while_the_events_are_migrated_loses_nothing() {
    let origin = Origin::echo();
    let folder = wait_for("a kill before the commit", || {
        let folder = folder_of(&release("0.1.0"), Some("alone/data"));
        add_old_events(&folder, 40_000);
        kill_when_longer(&folder, "celwall-data/events.db-wal", 100_000, &origin);
        (format_of(&folder, EVENTS) == 1).then_some(folder)
    });
    let celwall = serve(&folder, "embedded", &origin);
    assert_eq!(["/added", "/trap"].map(|path| stored_events(&celwall, path)), [40_000, 2]);
    assert_eq!(number(&folder, EVENTS, "SELECT count(*) FROM events WHERE detections ->> '$[0].reason' = ''"), 40_000);
}

#[test]
fn on_a_full_disk_a_node_serves_its_old_data_and_migrates_once_there_is_room() {
    let origin = Origin::echo();
    let release = release("0.2.0");
    let folder = folder_of(&release, Some("alone/data"));
    add_old_events(&folder, 5000);
    let before = fs::read(folder.path(STORE)).unwrap();
    let mut with_full_disk = in_shell("ulimit -S -f 16", &folder.server());
    let mut celwall = folder.start(with_full_disk.env("CELWALL_ORIGIN", origin.url()));
    assert_contains(&celwall.wait_for_fault("state_unsaved"), "the disk may be full");
    celwall.wait_for_fault("events_unsaved");
    celwall.wait_for_log("events.db: disk I/O error: the disk may be full");
    assert_eq!(celwall.status(&get("/advanced")), 418);
    assert_eq!(celwall.status(&get("/trap").from("192.0.2.9")), 403);
    assert_contains(&celwall.api().call("POST", ADVANCED, &blocking_path("/")).text(), "Nothing was changed");
    wait_for("the event in memory", || (stored_events(&celwall, "/trap") == 1).then_some(()));
    assert!(fs::read(folder.path(STORE)).unwrap() == before, "the store was changed");

    celwall.limit_file_size(None);
    wait_for_health(std::slice::from_ref(&celwall), "ok");
    restart(&mut celwall, &origin);
    assert_eq!(["/added", "/trap"].map(|path| stored_events(&celwall, path)), [5000, 3]);
    assert_eq!(celwall.status(&get("/").from("192.0.2.9")), 403);
    assert_rules_penalties_and_pass(&celwall, &release.join("alone"));
}

#[test]
fn a_full_event_store_opens_whole_and_later_fits_its_limit() {
    let origin = Origin::echo();
    let folder = folder_of(&release("0.2.0"), Some("alone/data"));
    database(&folder, EVENTS).execute("DELETE FROM events", []).unwrap();
    add_old_events(&folder, 20_000);
    // Its deletion shows that the store has been pruned.
    database(&folder, EVENTS).execute("UPDATE events SET time = 0 WHERE id % 20000 = 0", []).unwrap();
    let size = fs::metadata(folder.path(EVENTS)).unwrap().len();
    let folder = folder.with("celwall.yaml", format!("limits: {{events_size: {}KiB}}", size / 1024));
    let mut celwall = folder.serve(&origin);
    wait_for("the pruning", || (number(&folder, EVENTS, "SELECT min(time) FROM events") > 0).then_some(()));
    stop(&mut celwall);
    assert_eq!(number(&folder, EVENTS, "SELECT count(*) FROM events"), 19_999);

    add_old_events(&folder, 20_000);
    let _celwall = folder.serve(&origin);
    wait_for("the file to shrink", || (fs::metadata(folder.path(EVENTS)).unwrap().len() <= size).then_some(()));
}

#[test]
fn a_newer_event_store_is_named_and_left_alone() {
    let folder = folder_of(&release("0.2.0"), Some("alone/data"));
    database(&folder, EVENTS).execute_batch("PRAGMA user_version = 99").unwrap();
    let before = fs::read(folder.path(EVENTS)).unwrap();
    let celwall = serve(&folder, "embedded", &Origin::echo());
    assert_contains(&celwall.wait_for_fault("events_unsaved"), "written by a newer version of celwall (format 99");
    assert!(fs::read(folder.path(EVENTS)).unwrap() == before);
}

#[test]
fn commands_read_old_data_and_leave_it_to_the_old_server() {
    let folder = folder_of(&release("0.1.0"), Some("alone/data"));
    add_old_events(&folder, 50);
    let events = number(&folder, EVENTS, "SELECT count(*) FROM events");
    let list = "celwall-data/lists/7583a90eaf88cec6e5a136559f8b901a";
    let files = || [STORE, EVENTS, list].map(|file| fs::read(folder.path(file)).unwrap());
    let before = files();
    assert_contains(&folder.run(&["export", "celwall.yaml"]).stdout, "/advanced");
    assert_contains(&folder.run(&["explain", "celwall.yaml", "/advanced"]).stdout, "Saved");
    assert_contains(&folder.run(&["explain", "celwall.yaml", "/", "--ip", "192.0.2.4"]).stdout, "Tor");
    assert_contains(&folder.run(&["tune", "celwall.yaml"]).stderr, &format!("Read {events} events"));
    assert!(files() == before);
}

#[test]
fn a_list_takes_in_its_validators_and_keeps_its_age() {
    let folder = folder_of(&release("0.2.0"), Some("alone/data"));
    let list = folder.path("celwall-data/lists/9447326bc9dacfaa78be330bc2ce7e01");
    let modified = || list.metadata().unwrap().modified().unwrap();
    let before = modified();
    let _celwall = serve(&folder, "embedded", &Origin::echo());
    assert_eq!(fs::read_to_string(&list).unwrap(), "celwall-list-v2\n\"1\"\n\n192.0.2.4");
    assert_eq!(modified(), before);
    assert!(!list.with_extension("validators").exists());
}

#[test]
fn a_flood_goes_on_through_the_upgrade() {
    let origin = Origin::echo();
    let release = release("0.2.0");
    let flagged_domain: u32 = 1 << 31 | 1;
    let alone = folder_of(&release, Some("alone/data"));
    let insert = format!("INSERT INTO penalties VALUES ({flagged_domain}, '0.0.0.0', 1, 1, {FAR_AHEAD}, 1, 70, 0)");
    database(&alone, STORE).execute(&insert, []).unwrap();
    let redis = redis_of(&release);
    let add = "local client = struct.pack('>I4', ARGV[1]) .. string.rep('\\0', 10) .. '\\255\\255\\0\\0\\0\\0\\1'
        redis.call('HSET', 'celwall:v1:penalties', client, 'p' .. client .. struct.pack('>ddI8d', 1, ARGV[2], 70, 0))
        redis.call('ZADD', 'celwall:v1:penalty-ends', ARGV[2], client)";
    redis.call::<()>(&["EVAL", add, "0", &flagged_domain.to_string(), &FAR_AHEAD.to_string()]);
    for celwall in [serve(&alone, "embedded", &origin), serve(&folder_of(&release, None), &redis.url(), &origin)] {
        assert_eq!(celwall.send(&get("/")).header("X-Celwall-Action"), Some("handshake"));
        assert_eq!(celwall.api().get("/console/api/penalties")["count"], 1);
        celwall.api().expect(204, "PUT", "/console/api/domains/1/flood", &json!({"is_on": false}));
        assert_eq!(celwall.status(&get("/")), 200);
    }
}

/// The keys of format 1 that a new node must not change, with their contents.
fn old_keys(redis: &Redis) -> Vec<(String, Vec<u8>)> {
    let mut keys: Vec<String> = redis.call(&["KEYS", "celwall:v1:*"]);
    keys.retain(|key| !key.contains(":acme:") && !key.contains(":count:") && !key.ends_with(":tripped"));
    keys.sort();
    keys.into_iter().map(|key| (key.clone(), redis.call(&["DUMP", &key]))).collect()
}

#[test]
fn nodes_that_start_at_once_migrate_redis_once_and_leave_the_old_keys() {
    let origin = Origin::echo();
    for release in releases() {
        let redis = redis_of(&release);
        // Enough for several pages, so that the nodes' copies overlap.
        let add = "for n = 1, 5000 do
            local client = struct.pack('>I4', 1) .. string.rep('\\0', 10) .. '\\255\\255\\10' .. struct.pack('>I3', n) .. '\\1'
            redis.call('HSET', 'celwall:v1:penalties', client, 'p' .. client .. struct.pack('>ddI8d', 1, ARGV[1], 1, 0))
            redis.call('ZADD', 'celwall:v1:penalty-ends', ARGV[1], client) end";
        redis.call::<()>(&["EVAL", add, "0", &FAR_AHEAD.to_string()]);
        let before = old_keys(&redis);
        let store = documented_user(&redis);
        let folders = [Some("fleet/data"), None].map(|data| folder_of(&release, data));
        let mut nodes = thread::scope(|scope| {
            folders
                .each_ref()
                .map(|folder| scope.spawn(|| serve(folder, &store, &origin)))
                .map(|node| node.join().unwrap())
        });
        for node in &nodes {
            assert_eq!(node.api().column(&format!("{ADVANCED}?name=Saved"), "id"), json!([1]));
            assert_eq!(node.api().get("/console/api/penalties")["count"], 5001);
        }
        assert_rules_penalties_and_pass(&nodes[1], &release.join("fleet"));
        wait_for_status(&nodes, &get("/new"), 403);

        // The old keys still have both, and are not read again.
        lift_penalty(&nodes[0], "192.0.2.1");
        nodes[0].api().expect(204, "DELETE", &format!("{ADVANCED}/1"), &json!(null));
        nodes.iter_mut().for_each(stop);
        let newcomer = serve(&folder_of(&release, None), &store, &origin);
        assert_eq!([get("/advanced"), get("/").from("192.0.2.1")].map(|request| newcomer.status(&request)), [200; 2]);
        assert!(old_keys(&redis) == before);
    }
}

#[test]
fn a_copy_in_redis_that_is_cut_short_is_made_again() {
    let origin = Origin::echo();
    let release = release("0.2.0");
    let redis = redis_of(&release);
    let store = documented_user(&redis);
    redis.call::<()>(&["ACL", "SETUSER", "celwall", "-zscan"]);
    let interrupted = serve(&folder_of(&release, None), &store, &origin);
    interrupted.wait_for_fault("redis_acl");
    drop(interrupted);
    assert_eq!(
        ["celwall:v2:penalties", "celwall:v2:ledger"].map(|key| redis.call::<bool>(&["EXISTS", key])),
        [true, false]
    );

    redis.call::<()>(&["ACL", "SETUSER", "celwall", "+zscan"]);
    let celwall = serve(&folder_of(&release, None), &store, &origin);
    assert_tags_settings_and_certificate(&celwall, &release.join("fleet"));
    assert_rules_penalties_and_pass(&celwall, &release.join("fleet"));
}

#[test]
fn redis_is_migrated_in_cluster_mode() {
    let release = release("0.2.0");
    let redis = cluster();
    // 0.2 worked in cluster mode only with a hash tag in its prefix.
    let mut connection = ::redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
    for (key, content) in old_keys(&redis_of(&release)) {
        ::redis::cmd("RESTORE")
            .arg(key.replace("celwall", "{shop}"))
            .arg(0)
            .arg(content)
            .exec(&mut connection)
            .unwrap();
    }
    let folder = folder_of(&release, None);
    let store = format!("{{url: '{}', prefix: '{{shop}}'}}", redis.url());
    let config = fs::read_to_string(folder.path("celwall.yaml")).unwrap().replace("${STORE:-embedded}", &store);
    assert_rules_penalties_and_pass(
        &folder.with("celwall.yaml", config).serve(&Origin::echo()),
        &release.join("fleet"),
    );
}

#[test]
fn a_node_that_is_upgraded_last_brings_the_changes_that_only_it_has() {
    let origin = Origin::echo();
    let release = release("0.2.0");
    let redis = redis_of(&release);
    let first = serve(&folder_of(&release, None), &redis.url(), &origin);
    first.api().create(ADVANCED, &blocking_path("/first"));
    let folder = folder_of(&release, Some("fleet/data"));
    let changes = format!(
        "DELETE FROM rules WHERE id = 2; UPDATE rules SET body = replace(body, '418', '429') WHERE id = 1;
        INSERT INTO rules VALUES (11, 1, '{}')",
        blocking_path("/last").to_string().replace('\'', "''")
    );
    database(&folder, STORE).execute_batch(&changes).unwrap();
    let nodes = [first, serve(&folder, &redis.url(), &origin)];
    for (path, status) in [("/first", 403), ("/last", 403), ("/advanced", 429), ("/custom", 200)] {
        wait_for_status(&nodes, &get(path), status);
    }
}

#[test]
fn a_cancelled_status_does_not_take_other_domains_statuses_with_it() {
    let (origin, redis) = (Origin::echo(), Redis::start());
    let folder = folder_of(&release("0.2.0"), Some("alone/data"));
    let change = "UPDATE domains SET file_status = 'active', status = 'bypass' WHERE id = 2";
    database(&folder, STORE).execute(change, []).unwrap();
    let config = fs::read_to_string(folder.path("celwall.yaml")).unwrap().replace("status: monitor", "status: bypass");
    let celwall = serve(&folder.with("celwall.yaml", config), &redis.url(), &origin);
    assert_eq!(celwall.api().column("/waap/v1/domains", "status"), json!(["bypass", "bypass"]));
}

#[test]
fn a_start_that_fails_does_not_migrate_redis() {
    let release = release("0.2.0");
    let (origin, redis) = (Origin::echo(), redis_of(&release));
    let folder = folder_of(&release, Some("fleet/data"));
    // The old server is still running.
    let lock = fs::File::create(folder.path("celwall-data/lock")).unwrap();
    lock.lock().unwrap();
    let output = finish(folder.server().env("CELWALL_ORIGIN", origin.url()).env("STORE", redis.url()));
    assert_contains(&output.stderr, "another celwall process");
    assert_eq!(redis.call::<Vec<String>>(&["KEYS", "celwall:v2:*"]), [""; 0]);
}

#[test]
fn the_store_keeps_its_place_its_mode_and_its_owner() {
    let folder = folder_of(&release("0.2.0"), Some("alone/data"));
    let target = folder.path("elsewhere.db");
    fs::rename(folder.path(STORE), &target).unwrap();
    symlink(&target, folder.path(STORE)).unwrap();
    fs::set_permissions(&target, fs::Permissions::from_mode(0o640)).unwrap();
    // This works only for root.
    _ = chown(&target, Some(1234), Some(1234));
    let access = || target.metadata().map(|file| (file.mode(), file.uid(), file.gid())).unwrap();
    let before = access();
    stop(&mut serve(&folder, "embedded", &Origin::echo()));
    assert!(folder.path(STORE).is_symlink());
    assert_eq!((format_of(&folder, "elsewhere.db"), access()), (2, before));
}

#[test]
fn a_copied_data_directory_does_not_bring_back_what_the_fleet_has_deleted() {
    let (origin, redis) = (Origin::echo(), Redis::start());
    // 0.2 left this after it had joined with the same directory, and deleted the first rule.
    let deleted = json!({"stamp": 1, "edit": {"rule": {"id": 1, "domain": 1, "body": null}}}).to_string();
    redis.call::<()>(&["HSET", "celwall:v1:ledger", "entry:rule-0b427a55b6f9b41e354c7c403c378641", &deleted]);
    let celwall = serve(&folder_of(&release("0.2.0"), Some("alone/data")), &redis.url(), &origin);
    assert_eq!(["/advanced", "/custom"].map(|path| celwall.status(&get(path))), [200, 403]);
}
