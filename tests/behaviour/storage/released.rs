//! Checks that this version reads everything that each release stored. `tests/released/save.py` made the folders, and
//! the keys in them protect nothing.

use std::fs;
use std::path::{Path, PathBuf};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::json;

use crate::support::api::{ADVANCED, blocking_path};
use crate::support::redis::Redis;
use crate::support::*;

pub fn releases() -> Vec<PathBuf> {
    let entries = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released")).unwrap();
    let releases: Vec<_> =
        entries.map(|entry| entry.unwrap().path()).filter(|path| path.join("alone").is_dir()).collect();
    assert!(!releases.is_empty());
    releases
}

pub fn has_0_2_data(release: &Path) -> bool {
    !release.ends_with("0.1.0")
}

fn copy(from: &Path, to: &Path) {
    if from.is_dir() {
        fs::create_dir(to).unwrap();
        fs::read_dir(from).unwrap().flatten().for_each(|entry| copy(&entry.path(), &to.join(entry.file_name())));
    } else {
        fs::copy(from, to).unwrap();
    }
}

/// A copy of the release's configuration, and of one of its data directories.
pub fn folder_of(release: &Path, data: Option<&str>) -> Folder {
    let config = fs::read_to_string(release.join("celwall.yaml")).unwrap();
    // Without the saved copy of the list it would be downloaded.
    let is_kept = |line: &&str| data.is_some() || !line.starts_with("lists:");
    let folder = Folder::new(config.lines().filter(is_kept).collect::<Vec<_>>().join("\n"));
    if has_0_2_data(release) {
        copy(&release.join("ca.pem"), &folder.path("ca.pem"));
    }
    data.into_iter().for_each(|data| copy(&release.join(data), &folder.path("celwall-data")));
    folder
}

pub fn serve(folder: &Folder, store: &str, origin: &Origin) -> Celwall {
    folder.start(folder.server().env("CELWALL_ORIGIN", origin.url()).env("STORE", store))
}

pub fn redis_of(release: &Path) -> Redis {
    Redis::with(Folder::new("").with("dump.rdb", fs::read(release.join("fleet/dump.rdb")).unwrap()), "--port PORT")
}

/// The file says `monitor`, so any block also shows that the API's status was kept.
pub fn assert_rules_penalties_and_pass(celwall: &Celwall, sample: &Path) {
    let requests = [
        (get("/advanced"), 418),
        (get("/custom"), 403),
        (get("/").from("192.0.2.3"), 403),
        (get("/deleted"), 200),
        (get("/").from("192.0.2.1"), 403),
        (get("/").from("192.0.2.2"), 200),
        (get("/check"), 403),
        (get("/check").header("Cookie", &fs::read_to_string(sample.join("pass")).unwrap()), 200),
    ];
    requests.iter().for_each(|(request, status)| assert_eq!(celwall.status(request), *status, "{}", request.head()));
    // The deleted rule's id is not reused. The other stored objects of 0.2 take ids from the same sequence.
    let next_id = if has_0_2_data(sample.parent().unwrap()) { "/11" } else { "/5" };
    assert_eq!(celwall.api().create(ADVANCED, &blocking_path("/new")), format!("{ADVANCED}{next_id}"));
}

/// Checks the kinds of data that 0.2 added. `sample` is the release's folder `alone` or `fleet`.
pub fn assert_tags_settings_and_certificate(celwall: &Celwall, sample: &Path) {
    let requests = [
        (get("/club").from("192.0.2.5"), 200),
        (get("/club").header("Cookie", &fs::read_to_string(sample.join("session")).unwrap()), 200),
        (get("/club"), 403),
        (get("/other?html=%3Cscript%3E"), 403),
        (get("/editor?html=%3Cscript%3E"), 200),
    ];
    requests.iter().for_each(|(request, status)| assert_eq!(celwall.status(request), *status, "{}", request.head()));
    assert_contains(&celwall.send(&get("/custom")).text(), "Saved heading");
    let settings = celwall.api().get("/waap/v1/domains/1/settings");
    assert_eq!(
        (&settings["api"]["api_urls"], &settings["ddos"]["global_threshold"]),
        (&json!(["saved/"]), &json!(12345))
    );
    let in_flood = celwall.send(&get("/").header("Host", "flooded.test"));
    assert_eq!(in_flood.header("X-Celwall-Action"), Some("handshake"));

    // The certificate authority is gone, so only the saved certificate can pass this.
    let root = CertificateDer::from_pem_file(sample.with_file_name("root.pem")).unwrap();
    let client = tls::client_trusting(root, &["http/1.1"]);
    wait_for("the saved certificate", || tls::handshake(celwall.tls_address(), client.clone(), "example.test").ok());
}

#[test]
fn every_release_s_data_directory_opens() {
    let origin = Origin::echo();
    for (release, kind) in releases().iter().flat_map(|release| ["alone", "fleet"].map(|kind| (release, kind))) {
        let redis = (kind == "fleet").then(Redis::start);
        let store = redis.as_ref().map_or("embedded".into(), Redis::url);
        let celwall = serve(&folder_of(release, Some(&format!("{kind}/data"))), &store, &origin);
        let events = celwall.api().column("/waap/v1/analytics/requests?start=2020-01-01&path=/trap", "client_ip");
        assert_eq!(events, json!(["192.0.2.2", "192.0.2.1"]));
        assert_eq!(celwall.status(&get("/").from("192.0.2.4")), 403);
        assert_rules_penalties_and_pass(&celwall, &release.join(kind));
        if has_0_2_data(release) {
            assert_tags_settings_and_certificate(&celwall, &release.join(kind));
            let floods = || celwall.api().get("/waap/v1/domains/2/ddos-attacks")["count"].take();
            wait_for("the saved period of flood mode, and the resumed one", || (floods() == 2).then_some(()));
        }
    }
}

#[test]
fn every_release_s_redis_keys_are_read() {
    let origin = Origin::echo();
    for release in releases() {
        let redis = redis_of(&release);
        let celwall = serve(&folder_of(&release, None), &redis.url(), &origin);
        if has_0_2_data(&release) {
            // This comes first, because a request with the pass would make a new visitor record.
            assert_eq!(celwall.status(&get("/check").header("Sec-Fetch-Dest", "image")), 200);
            assert_tags_settings_and_certificate(&celwall, &release.join("fleet"));
        }
        assert_rules_penalties_and_pass(&celwall, &release.join("fleet"));
    }
}
