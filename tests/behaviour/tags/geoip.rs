//! The `whois` object, from the built-in data and from MaxMind-format databases.

use std::collections::{BTreeMap, BTreeSet};

use flate2::read::GzDecoder;
use serde_json::{Value, json};

use crate::support::mmdb::database;
use crate::support::*;

/// The country, organisation, AS number and owner type.
fn whois(databases: &[Vec<u8>], client: &str) -> Value {
    let names: Vec<_> = (0..databases.len()).map(|index| format!("{index}.mmdb")).collect();
    let folder = names
        .iter()
        .zip(databases)
        .fold(Folder::new(format!("geoip: {{databases: {names:?}}}")), |folder, (name, bytes)| {
            folder.with(name, bytes)
        });
    let outcome = folder.run(&[
        "eval",
        "--config",
        "celwall.yaml",
        "--ip",
        client,
        "[whois.country, whois.org, whois.asn, whois.owner_type]",
    ]);
    serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:?}"))
}

#[test]
fn countries_need_no_set_up() {
    for (client, country) in [
        ("8.8.8.8", "US"),
        ("2001:67c:2e8::1", "NL"),
        ("81.2.69.142", "GB"),
        ("10.0.0.1", ""),
        ("::1", ""),
        ("255.255.255.255", ""),
    ] {
        assert_eq!(whois(&[], client)[0], country, "{client}");
    }
}

#[test]
fn owners_need_no_set_up() {
    for (client, expected) in [
        ("1.0.0.0", json!(["Cloudflare, Inc.", 13335, ""])),
        ("8.8.8.255", json!(["Google LLC", 15169, "hosting services"])),
        ("::ffff:8.8.8.8", json!(["Google LLC", 15169, "hosting services"])),
        ("34.120.0.1", json!(["Google LLC", 396982, "hosting services"])),
        ("2a01:4f8::1", json!(["Hetzner Online GmbH", 24940, "hosting services"])),
        ("73.15.0.1", json!(["Comcast Cable Communications, LLC", 7922, ""])),
        ("2607:fb90::1", json!(["T-Mobile USA, Inc.", 21928, ""])),
        // The data has no names from the Latin American registry.
        ("189.128.0.1", json!(["", 8151, ""])),
        ("4000::1", json!(["", 0, ""])),
        ("0.255.255.255", json!(["", 0, "reserved"])),
        ("255.255.255.255", json!(["", 0, "reserved"])),
        ("::1", json!(["", 0, "reserved"])),
    ] {
        assert_eq!(json!(whois(&[], client).as_array().unwrap()[1..]), expected, "{client}");
    }
}

#[test]
fn each_labelled_network_is_listed_once_under_its_name_in_the_data() {
    let names =
        std::io::read_to_string(GzDecoder::new(&include_bytes!("../../../geoip/organisations.tsv.gz")[..])).unwrap();
    let names: BTreeMap<_, _> = names.lines().filter_map(|line| line.split_once('\t')).collect();
    let mut seen = BTreeSet::new();
    for line in
        include_str!("../../../geoip/labels.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
    {
        let words: Vec<_> = line.split_whitespace().collect();
        assert_eq!(names.get(words[1]), Some(&&*words[2..].join(" ")), "{line}");
        assert!(seen.insert(words[1]), "{line}");
    }
}

#[test]
fn a_database_takes_the_place_of_the_built_in_data_for_its_own_fields() {
    for (record, expected) in [
        (json!({"country_code": "SE"}), json!(["US", "Google LLC", 15169, "hosting services"])),
        (json!({"isp": "Office"}), json!(["US", "", 15169, "hosting services"])),
        (json!({"connection_type": "Cellular"}), json!(["US", "Google LLC", 15169, ""])),
    ] {
        assert_eq!(whois(&[database("Own", &record)], "8.8.8.8"), expected, "{record}");
    }
    let numbers = database("GeoLite2-ASN", &json!({"autonomous_system_number": 24940, "as_name": "Renamed"}));
    assert_eq!(whois(&[numbers], "203.0.113.5"), json!(["", "Renamed", 24940, "hosting services"]));
}

#[test]
fn only_an_owner_type_that_no_client_can_have_gets_a_warning() {
    let check = |settings: &str, source: &str| {
        let lists = "lists: {good: [reserved], mixed: [reserved, isp]}\n";
        let folder = Folder::new(format!("{settings}{lists}{}", blocking(source)));
        let folder = folder.with("a.mmdb", database("Types", &json!({"connection_type": "Cellular"})));
        let outcome = folder.run(&["check", "celwall.yaml", "--origin", "http://127.0.0.1:1"]);
        assert_eq!(outcome.code, 0, "{outcome:?}");
        outcome.stderr
    };
    let built_in = "whois.org != 'Google LLC' or whois.asn == 1 or tags.any(['hostingservices', 'cdn']) \
        or whois.owner_type in ['HOSTING_SERVICES', 'reserved', ''] or whois.owner_type in lists.good \
        or 'hosting' in whois.owner_type or whois.owner_type.matches('^Host')";
    assert_eq!(check("", built_in), "");
    for source in [
        "whois.owner_type != 'ISP'",
        "whois.owner_type not in ['hosting services', 'MOBILE_NETWORK']",
        "whois.owner_type.lowerAscii() == 'isp'",
        "whois.owner_type.startsWith('mobile')",
        "whois.owner_type.matches('isp|mobile')",
        "whois.owner_type in lists.mixed",
    ] {
        assert_contains(&check("", source), "no loaded GeoIP database provides `whois.owner_type`");
        assert_eq!(check("geoip: {databases: [a.mmdb]}\n", source), "", "{source}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_owners_are_unpacked_before_the_first_request_and_only_for_a_rule_that_reads_them() {
    let organisation_and_memory = |source| {
        let (celwall, _origin) = Celwall::start(&blocking(source));
        let at_start = celwall.peak_memory();
        assert_eq!(celwall.status(&get("/").from("8.8.8.8")), 403);
        let path = "/waap/v1/analytics/requests?start=2020-01-01";
        (wait_for("the event", || celwall.api().column(path, "organization").get(0).cloned()), at_start)
    };
    let (unread, without) = organisation_and_memory("whois.country == 'US'");
    let (read, with) = organisation_and_memory("whois.org == 'Google LLC'");
    assert_eq!([unread, read], ["Google LLC"; 2]);
    assert!(with >= without + 3, "{with} MiB against {without} MiB");
}

#[test]
fn every_vendors_layout_is_read() {
    for (kind, record, expected) in [
        (
            "GeoLite2-City",
            json!({"country": {"iso_code": "SE", "names": {"en": "Sweden"}}, "registered_country": {"iso_code": "DE"}}),
            json!(["SE", "", 0, "reserved"]),
        ),
        (
            "GeoLite2-ASN",
            json!({"autonomous_system_number": 64500, "autonomous_system_organization": "Example"}),
            json!(["", "Example", 64500, "reserved"]),
        ),
        ("GeoIP2-ISP", json!({"isp": "Carrier", "organization": "Customer"}), json!(["", "Customer", 0, "reserved"])),
        (
            "GeoIP2-Enterprise",
            json!({"country": {"iso_code": "US"}, "traits": {"user_type": "college", "isp": "Campus", "autonomous_system_number": 7}}),
            json!(["US", "Campus", 7, "educational"]),
        ),
        ("GeoIP2-Connection-Type", json!({"connection_type": "Cellular"}), json!(["", "", 0, "mobile network"])),
        (
            "GeoIP2-Anonymous-IP",
            json!({"is_anonymous": true, "is_hosting_provider": true}),
            json!(["", "", 0, "hosting services"]),
        ),
        (
            "DBIP-Country-Lite",
            json!({"continent": {"code": "EU"}, "country": {"iso_code": "FR"}}),
            json!(["FR", "", 0, "reserved"]),
        ),
        (
            "ipinfo lite.mmdb",
            json!({"country": "Norway", "country_code": "NO", "asn": "AS64501", "as_name": "Fjord"}),
            json!(["NO", "Fjord", 64501, "reserved"]),
        ),
        (
            "ipinfo asn.mmdb",
            json!({"country": "JP", "asn": "AS2", "name": "Net", "type": "isp"}),
            json!(["", "Net", 2, "isp"]),
        ),
    ] {
        assert_eq!(whois(&[database(kind, &record)], "203.0.113.5"), expected, "{kind}");
    }
}

#[test]
fn databases_fill_in_for_each_other_in_order() {
    let databases = [
        database("First", &json!({"country_code": "SE", "connection_type": "Corporate"})),
        database("Second", &json!({"country_code": "DK", "isp": "Second", "is_hosting_provider": true})),
    ];
    assert_eq!(whois(&databases, "203.0.113.5"), json!(["SE", "Second", 0, "hosting services"]));
    assert_eq!(whois(&databases, "8.8.8.8"), json!(["US", "", 15169, ""]));
    assert_eq!(whois(&databases, "2001:67c:2e8::1")[0], "NL");
}

#[test]
fn a_file_that_cannot_be_used_is_refused_by_name() {
    let good = database("GeoLite2-Country", &json!({"country": {"iso_code": "SE"}}));
    for (bytes, reason) in [
        (database("Weather", &json!({"rain": 3})), "`Weather`, is not supported"),
        (good[..200].to_vec(), "not a MaxMind-format"),
        (good[150..].to_vec(), "odd.mmdb"),
    ] {
        let outcome = Folder::new("geoip: {databases: [odd.mmdb]}").with("odd.mmdb", bytes).check();
        assert_eq!(outcome.code, 1);
        assert_contains(&outcome.stderr, "cannot use odd.mmdb");
        assert_contains(&outcome.stderr, reason);
    }
}
