//! Checks that this version reads everything that each release stored. `tests/released/save.py` made the folders, and
//! the keys in them protect nothing.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::support::api::{ADVANCED, blocking_path};
use crate::support::redis::Redis;
use crate::support::*;

fn releases() -> Vec<PathBuf> {
    let entries = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released")).unwrap();
    let releases: Vec<_> =
        entries.map(|entry| entry.unwrap().path()).filter(|path| path.join("alone").is_dir()).collect();
    assert!(!releases.is_empty());
    releases
}

fn copy(from: &Path, to: &Path) {
    if from.is_dir() {
        fs::create_dir(to).unwrap();
        fs::read_dir(from).unwrap().flatten().for_each(|entry| copy(&entry.path(), &to.join(entry.file_name())));
    } else {
        fs::copy(from, to).unwrap();
    }
}

fn serve(release: &Path, data: Option<&str>, store: &str, origin: &Origin) -> Celwall {
    let config = fs::read_to_string(release.join("celwall.yaml")).unwrap();
    // Without the saved copy of the list it would be downloaded.
    let is_kept = |line: &&str| data.is_some() || !line.starts_with("lists:");
    let folder = Folder::new(config.lines().filter(is_kept).collect::<Vec<_>>().join("\n"));
    data.into_iter().for_each(|data| copy(&release.join(data), &folder.path("celwall-data")));
    folder.start(folder.server().env("CELWALL_ORIGIN", origin.url()).env("STORE", store))
}

/// The file says `monitor`, so any block also shows that the API's status was kept.
fn assert_rules_penalties_and_pass(celwall: &Celwall, pass: &Path) {
    let requests = [
        (get("/advanced"), 418),
        (get("/custom"), 403),
        (get("/").from("192.0.2.3"), 403),
        (get("/deleted"), 200),
        (get("/").from("192.0.2.1"), 403),
        (get("/").from("192.0.2.2"), 200),
        (get("/check"), 403),
        (get("/check").header("Cookie", &fs::read_to_string(pass).unwrap()), 200),
    ];
    requests.iter().for_each(|(request, status)| assert_eq!(celwall.status(request), *status, "{}", request.head()));
    assert!(celwall.api().create(ADVANCED, &blocking_path("/new")).ends_with("/5"));
}

#[test]
fn every_release_s_data_directory_opens() {
    let origin = Origin::echo();
    for (release, kind) in releases().iter().flat_map(|release| ["alone", "fleet"].map(|kind| (release, kind))) {
        let redis = (kind == "fleet").then(Redis::start);
        let store = redis.as_ref().map_or("embedded".into(), Redis::url);
        let celwall = serve(release, Some(&format!("{kind}/data")), &store, &origin);
        let events = celwall.api().column("/waap/v1/analytics/requests?start=2020-01-01&path=/trap", "client_ip");
        assert_eq!(events, json!(["192.0.2.2", "192.0.2.1"]));
        assert_eq!(celwall.status(&get("/").from("192.0.2.4")), 403);
        assert_rules_penalties_and_pass(&celwall, &release.join(kind).join("pass"));
    }
}

#[test]
fn every_release_s_redis_keys_are_read() {
    let origin = Origin::echo();
    for release in releases() {
        let snapshot = Folder::new("").with("dump.rdb", fs::read(release.join("fleet/dump.rdb")).unwrap());
        let redis = Redis::with(snapshot, "--port PORT");
        assert_rules_penalties_and_pass(&serve(&release, None, &redis.url(), &origin), &release.join("fleet/pass"));
    }
}
