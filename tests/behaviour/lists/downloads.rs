//! Downloaded lists: the formats that they are published in, and being a polite client of their publishers.

use std::io::{self, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::compress::compress;
use crate::support::origin::response;
use crate::support::tls::CertificateAuthority;
use crate::support::*;

fn config(url: &str, refresh: &str) -> String {
    format!(
        "{BEHIND_A_PROXY}lists: {{bad: {{url: '{url}', refresh: {refresh}}}}}\n{}",
        blocking("request.ip in lists.bad")
    )
}

fn blocks(celwall: &Celwall, ip: &str) -> bool {
    celwall.status(&get("/").from(ip)) == 403
}

pub fn zipped(content: &str) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(io::Cursor::new(Vec::new()));
    archive.start_file("listed_ip.txt", zip::write::SimpleFileOptions::default()).unwrap();
    archive.write_all(content.as_bytes()).unwrap();
    archive.finish().unwrap().into_inner()
}

#[test]
fn lists_are_read_as_they_are_published() {
    let drop_json = "{\"cidr\":\"198.51.100.0/24\",\"sblid\":\"X1\",\"rir\":\"arin\"}\n\
        {\"type\":\"metadata\",\"timestamp\":1791150242,\"records\":1,\"terms\":\"https://example.org/terms/\"}\n";
    let block = "198.51.100.0/24";
    let formats: [(&str, Vec<u8>, &str); 17] = [
        ("drop", drop_json.into(), block),
        ("asndrop", "{\"asn\":64500,\"cc\":\"US\"}\n{\"type\":\"metadata\",\"records\":1}".into(), "64500"),
        ("droptext", "; Last-Modified: today\n198.51.100.0/24 ; SBL1\n".into(), block),
        ("geofeed", "# Date: today\n198.51.100.0/24,US,US-CA,Menlo Park,\r\n2001:db8::/32\n".into(), "198.51.100.0/24 2001:db8::/32"),
        ("dshield", "# Block list\nStart\tEnd\tNetblock\tName\n198.51.100.0\t198.51.100.255\t24\tA, Inc.\n# END".into(), block),
        ("ipsum", "# IP\tlists\n192.0.2.1\t11\n192.0.2.2\t3\n".into(), "192.0.2.1 192.0.2.2"),
        ("feodo", "####\n\"first_seen\",\"dst_ip\",\"port\"\n\"2026-06-04 21:24:53\",\"192.0.2.1\",\"8080\"\n".into(), "192.0.2.1"),
        ("exits", "ExitNode 0011\nPublished 2026-01-17 02:23:53\nExitAddress 192.0.2.1 2026-01-17 03:04:03\n".into(), "192.0.2.1"),
        ("banned", zipped("192.0.2.1,192.0.2.2,192.0.2.3,"), "192.0.2.1 192.0.2.2 192.0.2.3"),
        ("spam", zipped("\"192.0.2.1\",\"12\",\"2026-11-10 08:30:00\"\n"), "192.0.2.1"),
        ("packed", compress("gzip", "192.0.2.1\n"), "192.0.2.1"),
        ("amazonbot", "<!DOCTYPE html><code>x</code><code class=a>{&quot;prefixes&quot;: [{\"ipv4Prefix\": \"192.0.2.1\"}]}</code>".into(), "192.0.2.1"),
        ("quoted", "name,ip\n\"A, Inc.\",192.0.2.1\nB,192.0.2.2".into(), "192.0.2.1 192.0.2.2"),
        ("misfit", ("192.0.2.1,US\n".repeat(9) + "192.0.2.300,US").into(), &["192.0.2.1"; 9].join(" ")),
        // Other text stays whole, and so does a range, which is not cut down to its first address.
        ("patterns", "[a-z]{1,2}\n{x},192.0.2.1/x".into(), "[a-z]{1,2} {x},192.0.2.1/x"),
        ("counts", "192.0.2.0,192.0.2.7,8\n".into(), "192.0.2.0,192.0.2.7,8"),
        ("ranges", "192.0.2.0,192.0.2.9,NO\n".into(), "192.0.2.0,192.0.2.9,NO"),
    ];
    let mut served: Vec<_> = formats.iter().map(|(name, content, _)| (*name, content.clone())).collect();
    served.push(("cut", drop_json[..80].into()));
    served.push(("error", "{\"error\":\"limit\",\"ip\":\"192.0.2.55\"}\n{\"retry\":3}".into()));
    served.push(("huge", compress("gzip", "\n".repeat(5_000_001))));
    let names: Vec<_> = served.iter().map(|(name, _)| *name).collect();
    let publisher = Origin::replying(move |request| {
        response(200, "", &served.iter().find(|(name, _)| request.target()[1..] == **name).unwrap().1)
    });
    let lists: String = names.iter().map(|name| format!("  {name}: {{url: '{}/{name}'}}\n", publisher.url())).collect();
    let (celwall, _origin) = Celwall::start(&format!("lists:\n{lists}"));
    for complaint in [
        "malformed or truncated",
        "the download is an error message",
        "more than 5000000 lines",
        "skipped 1 of 10 rows",
    ] {
        celwall.wait_for_log(complaint);
    }
    for (name, _, expected) in formats {
        let listed =
            celwall.folder.run(&["eval", "--config", "celwall.yaml", &format!("lists.{name}.map(x, x)")]).stdout;
        assert_eq!(serde_json::from_str::<Vec<String>>(&listed).unwrap().join(" "), expected, "{name}");
    }
}

#[test]
fn failures_back_off_and_heed_retry_after() {
    let times = Arc::new(Mutex::new(Vec::new()));
    let seen = times.clone();
    let publisher = Origin::replying(move |_| {
        let mut times = seen.lock().unwrap();
        times.push(Instant::now());
        response(429, if times.len() < 3 { "" } else { "Retry-After: 7200\r\n" }, "")
    });
    let (celwall, _origin) = Celwall::start(&config(&publisher.url(), "1s"));
    celwall.wait_for_log("retried in 7200 s");
    let times = times.lock().unwrap();
    assert!(times[1] - times[0] >= Duration::from_secs(1) && times[2] - times[1] >= Duration::from_secs(2));

    let publisher = Origin::replying(|_| response(503, "Retry-After: Fri, 31 Dec 2100 23:59:59 GMT\r\n", ""));
    Celwall::start(&config(&publisher.url(), "1h")).0.wait_for_log("retried in 86400 s");
}

#[test]
fn a_gauge_shows_a_failing_list_until_it_works_or_is_removed() {
    let status = Arc::new(Mutex::new(500));
    let answer = status.clone();
    let publisher = Origin::replying(move |_| response(*answer.lock().unwrap(), "", "192.0.2.1"));
    let lists = format!("lists: {{a: {{url: '{0}', refresh: 1s}}, b: {{url: '{0}', refresh: 1h}}}}", publisher.url());
    let (celwall, _origin) = Celwall::start(&lists);
    assert!(celwall.metric(&["list_download_failures", "\"b\""]) > 0);
    *status.lock().unwrap() = 200;
    wait_for("a good download", || (celwall.metric(&["list_download_failures"]) == 0).then_some(()));
    celwall.folder.clone().with("celwall.yaml", "rules: []");
    wait_for("the gauge to go", || (!celwall.metrics().contains("list_download_failures{")).then_some(()));
}

#[test]
fn a_list_that_has_not_changed_is_not_sent_again_even_after_a_restart() {
    const DATE: &str = "Wed, 07 Oct 2026 17:01:40 GMT";
    let publisher = Origin::replying(|request| match request.header("if-none-match") {
        Some("\"v1\"") => b"HTTP/1.1 304 Not Modified\r\n\r\n".to_vec(),
        _ => response(200, &format!("ETag: \"v1\"\r\nLast-Modified: {DATE}\r\n"), "192.0.2.1"),
    });
    let (folder, origin) = (Folder::new(config(&publisher.url(), "1s")), Origin::echo());
    drop(folder.serve(&origin));
    let celwall = folder.serve(&origin);
    wait_for("a refresh", || (celwall.metric(&["list_downloads_total", "ok"]) > 0).then_some(()));
    let requests = publisher.all();
    assert!(requests[1..].iter().all(|request| request.header("if-modified-since") == Some(DATE)));
    assert!(blocks(&celwall, "192.0.2.1") && !celwall.log().contains("WARN"));
}

#[test]
fn a_download_waits_for_a_broken_file_without_counting_as_a_failure() {
    let entry = Arc::new(Mutex::new("192.0.2.1"));
    let (served, (sent, new_lists)) = (entry.clone(), std::sync::mpsc::channel());
    let publisher = Origin::replying(move |_| {
        let entry = std::mem::replace(&mut *served.lock().unwrap(), "192.0.2.1");
        if entry != "192.0.2.1" {
            sent.send(()).unwrap();
        }
        response(200, "", entry)
    });
    let config = config(&publisher.url(), "1s");
    let (celwall, _origin) = Celwall::start(&config);
    celwall.folder.clone().with("celwall.yaml", "rules: 5");
    celwall.wait_for_log("was not reloaded");
    // This is served only once, so it comes into force only if that download is kept.
    *entry.lock().unwrap() = "192.0.2.2";
    new_lists.recv_timeout(TIMEOUT).unwrap();
    celwall.folder.clone().with("celwall.yaml", config.replace("refresh: 1s", "refresh: 1h"));
    wait_for("the new list", || blocks(&celwall, "192.0.2.2").then_some(()));
    assert_eq!(celwall.metric(&["list_downloads_total", "failed"]), 0);
}

#[test]
fn editing_data_dir_keeps_the_lists_until_the_restart() {
    let publisher = Origin::replying(|_| response(200, "", "192.0.2.1"));
    let config = config(&publisher.url(), "1h");
    let (celwall, _origin) = Celwall::start(&config);
    celwall.folder.clone().with("celwall.yaml", config + "data_dir: elsewhere\n");
    celwall.wait_for_log("the change to `data_dir` needs a restart");
    assert!(blocks(&celwall, "192.0.2.1") && !celwall.folder.path("elsewhere").exists());
}

#[test]
fn downloads_trust_the_system_s_authorities_and_follow_https_proxy() {
    let (authority, origin) = (CertificateAuthority::new(), Origin::echo());
    let publisher = tls::origin(&authority.issue("lists.test"));
    let address = publisher.address;
    let proxy = Origin::serving(move |_, client| {
        let mut server = TcpStream::connect(address)?;
        client.write_all(b"HTTP/1.1 200 Connected\r\n\r\n")?;
        let (mut from_server, mut to_client) = (server.try_clone()?, client.try_clone()?);
        std::thread::spawn(move || io::copy(&mut from_server, &mut to_client));
        io::copy(client, &mut server).map(drop)
    });
    // This publisher's page is empty, so the complaint about that shows that it was read.
    for (trusted, outcome) in
        [(authority.pem(), "the list has no entries"), (CertificateAuthority::named("Other").pem(), "UnknownIssuer")]
    {
        let folder = Folder::new("lists: {names: {url: 'https://lists.test/'}}").with("system.pem", trusted);
        let mut command = folder.server();
        command.env("CELWALL_ORIGIN", origin.url()).env("HTTPS_PROXY", proxy.url());
        assert_contains(&folder.start(command.env("SSL_CERT_FILE", folder.path("system.pem"))).log(), outcome);
    }
    assert_eq!(proxy.last().target(), "lists.test:443");
}

#[test]
fn strings_in_another_encoding_are_refused_with_the_line() {
    let publisher = Origin::replying(|_| origin::response(200, "", b"; \xA9 in a comment\nplain\ncaf\xE9"));
    let (celwall, _origin) = Celwall::start(&format!("lists: {{names: {{url: '{}'}}}}", publisher.url()));
    celwall.wait_for_log("line 3: the text is neither UTF-8 nor UTF-16");
}
