//! A reload reuses an unchanged list, and a list over the limit takes no memory.
#![cfg(target_os = "linux")]

use std::fs::File;
use std::io::Write;

use rustix::process::Signal;

use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::compress::compress;
use crate::support::origin::response;
use crate::support::*;

fn reload(celwall: &Celwall) {
    let before = celwall.metric(&["reloads_total"]);
    celwall.signal(Signal::HUP);
    wait_for("the reload", || (celwall.metric(&["reloads_total"]) > before).then_some(()));
}

#[test]
fn a_reused_list_repeats_its_warning_and_follows_its_file() {
    let list = |ip| format!("{ip},US\n").repeat(9) + "192.0.2.300,US";
    let config = format!("{BEHIND_A_PROXY}lists: {{bad: {{file: bad}}}}\n{}", blocking("request.ip in lists.bad"));
    let origin = Origin::echo();
    let celwall = Folder::new(config).with("bad", list("192.0.2.1")).serve(&origin);
    let warnings = celwall.log().matches("192.0.2.300").count();
    reload(&celwall);
    wait_for("the warning", || (celwall.log().matches("192.0.2.300").count() > warnings).then_some(()));
    celwall.folder.clone().with("bad", list("192.0.2.2"));
    reload(&celwall);
    assert_eq!(["192.0.2.1", "192.0.2.2"].map(|ip| celwall.status(&get("/").from(ip))), [200, 403]);
}

#[test]
fn a_list_over_the_limit_is_refused_unread() {
    let packed = compress("gzip", vec![b'a'; 1 << 20]).repeat(257);
    let publisher = Origin::serving(move |request, stream| match request.target() {
        "/packed" => stream.write_all(&response(200, "", &packed)),
        _ => stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 300000000\r\n\r\n1"),
    });
    let url = publisher.url();
    let (celwall, _origin) = Celwall::start(&format!("lists: {{a: {{url: {url}/packed}}, b: {{url: {url}/long}}}}"));
    wait_for("both refusals", || (celwall.log().matches("larger than 256 MiB").count() >= 2).then_some(()));
    File::create(celwall.folder.path("huge")).unwrap().set_len(300 << 20).unwrap();
    celwall.folder.clone().with("celwall.yaml", "lists: {a: {file: huge}}");
    celwall.wait_for_log("huge is larger than 256 MiB");
    assert!(celwall.peak_memory() < 200, "{} MiB", celwall.peak_memory());
}
