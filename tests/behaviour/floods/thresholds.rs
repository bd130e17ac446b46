//! When flood mode starts and ends, on the simulated clock of `replay` and `test`.

use serde_json::{Value, json};

use crate::support::*;

/// A log in which `rate` gives the requests of each second. They come from many addresses.
fn log(seconds: u32, rate: impl Fn(u32) -> u32) -> String {
    let lines = (0..seconds).flat_map(|second| {
        (0..rate(second)).map(move |at| line(&format!("10.0.{}.{}", at / 250, at % 250), second, "/"))
    });
    lines.collect()
}

fn line(ip: &str, second: u32, path: &str) -> String {
    format!(
        "{ip} - - [20/Dec/2026:10:{:02}:{:02} +0000] \"GET {path} HTTP/1.1\" 200 5 \"-\" \"-\"\n",
        second / 60,
        second % 60
    )
}

fn folder(log: &str) -> Folder {
    Folder::new("ddos: {global_threshold: 500, burst_threshold: 150, duration: 20s}").with("log", log)
}

/// Each flood's start and end, as minutes and seconds, and its cause.
fn floods(log: &str) -> Vec<String> {
    let report = folder(log).json(&["replay", "celwall.yaml", "log"]);
    let describe = |flood: &Value| {
        let time = |key: &str| flood[key].as_str().unwrap()[14..19].to_owned();
        format!("{} {} {}", time("start"), time("end"), flood["cause"].as_str().unwrap())
    };
    report["ddos"][0]["floods"].as_array().unwrap().iter().map(describe).collect()
}

#[test]
fn a_burst_starts_it_for_its_duration() {
    let burst = |size| log(90, move |second| if second == 30 { size } else { 5 });
    assert_eq!(floods(&burst(145)), ["00:30 00:50 burst_threshold"]);
    assert_eq!(floods(&burst(144)), [""; 0]);

    let folder = folder(&burst(200));
    let report = folder.json(&["replay", "celwall.yaml", "log"]);
    assert_eq!(report["actions"]["handshake"], 55 + 19 * 5);
    assert_eq!([&report["ddos"][0]["busiest_2s"]["requests"], &report["ddos"][0]["busiest_10s"]["requests"]], [10, 50]);
    let shown = folder.run(&["replay", "celwall.yaml", "log"]).stdout;
    assert_contains(&shown, "Flood mode would have started 1 time:");
    assert_contains(
        &shown,
        "10:00:30 UTC to 2026-12-20 10:00:50 UTC  150 requests in 2 s, up from 10 in the previous 2 s (burst_threshold)",
    );
}

#[test]
fn a_slower_surge_starts_it_and_it_lasts_as_long_as_the_flood() {
    let surge = log(150, |second| if (30..90).contains(&second) { 70 } else { 20 });
    assert_eq!(floods(&surge), ["00:35 01:35 global_threshold"]);
}

#[test]
fn lines_that_are_too_late_to_be_sorted_do_not_hide_a_surge() {
    let surge = log(500, |second| if (250..270).contains(&second) { 70 } else { 20 });
    // A log that records when requests began has such a line for each long download. Sorting moves it up by 4,096 lines
    // at most, so the log must go on for that long after the surge.
    let late = line("192.0.2.1", 0, "/download");
    let with_late_lines = surge.split_inclusive('\n').enumerate().map(|(at, line)| match at >= 5000 && at % 100 == 0 {
        true => format!("{late}{line}"),
        false => line.to_owned(),
    });
    assert_eq!(floods(&with_late_lines.collect::<String>()), ["04:15 04:35 global_threshold"]);
}

#[test]
fn steady_traffic_does_not_start_it_however_high() {
    assert_eq!(floods(&log(120, |second| 10 + second * 2)), [""; 0]);
    assert_eq!(floods(&log(30, |_| 200)), [""; 0]);
}

#[test]
fn traffic_that_returns_after_an_outage_does_not_start_it() {
    for during_outage in [0, 1] {
        assert_eq!(floods(&log(150, |second| if (100..125).contains(&second) { during_outage } else { 80 })), [""; 0]);
    }
}

#[test]
fn traffic_that_is_usually_over_the_thresholds_does_not_keep_it_on() {
    assert_eq!(floods(&log(80, |second| if second == 25 { 1000 } else { 80 })), ["00:25 00:45 burst_threshold"]);
}

#[test]
fn one_heavy_page_does_not_start_it_but_a_flood_of_static_files_does() {
    let with_files = |count, ip: fn(u32) -> String| {
        log(30, |_| 1) + &(0..count).map(|at| line(&ip(at), 30, &format!("/{at}.png"))).collect::<String>()
    };
    assert_eq!(floods(&with_files(1500, |_| "192.0.2.1".into())), [""; 0]);
    assert_eq!(floods(&with_files(2500, |_| "192.0.2.1".into())).len(), 1);
    assert_eq!(floods(&with_files(2500, |at| format!("192.0.2.{}", at % 5))).len(), 1);
    assert_eq!(floods(&with_files(200, |at| format!("192.0.2.{at}"))).len(), 1);
}

#[test]
fn whole_seconds_in_a_log_are_not_held_to_the_sub_second_threshold() {
    let report = folder(&line("192.0.2.1", 0, "/").repeat(100)).json(&["replay", "celwall.yaml", "log"]);
    assert_eq!(report["actions"]["pass"], 100);
}

fn passes(config: &str) {
    assert_eq!(Folder::new(config).json(&["test", "celwall.yaml"])["failed"], json!(0));
}

#[test]
fn an_address_is_challenged_past_the_sub_second_threshold_until_a_minute_after() {
    passes(
        "ddos: {}
tests:
  - name: One address
    steps:
      - {request: {url: /}, repeat: 300, every: 3ms, expect: pass}
      - {wait: 1s, request: {url: /}, repeat: 50, expect: {action: pass, without_tags: [ddosmode]}}
      - {request: {url: /}, expect: {action: handshake, rule: Flood mode, tags: [ddosmode]}}
      - {request: {url: /, ip: 192.0.2.99}, expect: pass}
      - {wait: 50s, request: {url: /}, expect: handshake}
      - {request: {url: /, passed: handshake}, expect: pass}
      - {wait: 20s, request: {url: /}, expect: pass}
  - name: A page's images need no extension
    steps:
      - {request: {url: /avatar/1, headers: {Sec-Fetch-Dest: image}}, repeat: 700, expect: pass}
      - {request: {url: /avatar/1, headers: {Accept: 'image/avif,*/*'}}, repeat: 700, expect: pass}
  - name: Many addresses cannot get around it on a path that skips challenges
    steps:
      - {request: {url: /}, repeat: 1000}
      - {request: {url: /robots.txt, ip: '2001:db8:{n}::1'}, numbered: true, repeat: 500, expect: pass}
      - {request: {url: /robots.txt, ip: 192.0.2.99}, expect: {status: 429}}
  - name: A test can give the tag
    request: {url: /, tags: [ddosmode]}
    expect: handshake",
    );
}

#[test]
fn a_share_shrinks_from_100_to_10_when_the_api_is_full() {
    passes(
        "ddos: {global_threshold: 150, burst_threshold: 30, sub_second_threshold: 1000}
api: {api_urls: [api/]}
tests:
  - name: Shares
    steps:
      - {request: {url: /}, repeat: 30}
      - {request: {url: /api/a, ip: 192.0.2.11}, repeat: 100, expect: {action: pass, tags: [ddosmode]}}
      - {request: {url: /api/a, ip: 192.0.2.11}, repeat: 500, expect: {status: 429, tags: [overfairshare]}}
      - {request: {url: /api/a, ip: 192.0.2.11, passed: handshake}, expect: pass}
      - {request: {url: /api/a, ip: 192.0.2.12}, repeat: 50, expect: pass}
      - {request: {url: /api/a, ip: 192.0.2.12}, expect: {status: 429}}
      - {request: {url: /api/a, ip: 192.0.2.13}, repeat: 10, expect: pass}
      - {request: {url: /api/a, ip: 192.0.2.13}, expect: {status: 429}}
      - {wait: 11s, request: {url: /api/a, ip: 192.0.2.11}, expect: pass}",
    );
}

#[test]
fn the_starter_s_setting_can_be_uncommented() {
    let starter = include_str!("../../../config/celwall.yaml");
    assert_contains(starter, "\n# ddos: {");
    passes(&starter.replace("\n# ddos: {", "\nddos: {"));
}

#[test]
fn a_wrong_setting_is_named() {
    for (config, message) in [
        ("ddos:\nrules: []", "write `ddos: {}`"),
        ("ddos: {burst_treshold: 5}", "burst_threshold"),
        ("ddos: {global_threshold: 0}", "from 1 to"),
        ("ddos: {duration: 10ms}", "at least 1s"),
        ("ddos: {}\ndomains: [{name: a.test}]", "cannot be at the top level when `domains` is used"),
    ] {
        let outcome = Folder::new(config).check();
        assert_eq!(outcome.code, 1, "{config}");
        assert_contains(&outcome.stderr, message);
    }
}
