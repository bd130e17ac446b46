//! Failures at start-up, signals during a slow start, and the warning of more certificates than can be had.

use std::fs::File;
use std::io::Write;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::celwall::{collect, finish};
use crate::support::*;

/// Starts a server whose list is a pipe, and returns once it is waiting for that.
fn loading() -> (Folder, Child, File) {
    let folder = Folder::new("origin: http://127.0.0.1:1\nlists: {slow: {file: slow}}");
    assert!(Command::new("mkfifo").arg(folder.path("slow")).status().unwrap().success());
    let child = folder.server().stderr(Stdio::piped()).spawn().unwrap();
    let pipe = File::options().write(true).open(folder.path("slow")).unwrap();
    (folder, child, pipe)
}

fn stop(mut child: Child, signal: Signal) {
    kill_process(Pid::from_child(&child), signal).unwrap();
    assert_eq!(wait_for("the exit", || child.try_wait().unwrap()).code(), Some(0));
}

#[test]
fn a_stop_signal_ends_a_slow_start_cleanly() {
    for signal in [Signal::TERM, Signal::INT, Signal::QUIT] {
        let (_folder, child, _pipe) = loading();
        stop(child, signal);
    }
}

#[test]
fn other_signals_wait_for_the_start() {
    let (folder, mut child, mut pipe) = loading();
    let log = collect(child.stderr.take().unwrap());
    for signal in [Signal::HUP, Signal::USR1, Signal::USR2] {
        kill_process(Pid::from_child(&child), signal).unwrap();
    }
    std::fs::remove_file(folder.path("slow")).unwrap();
    let _folder = folder.with("slow", "192.0.2.1");
    pipe.write_all(b"192.0.2.1").unwrap();
    drop(pipe);
    for part in ["listening on", "reloaded", "SIGUSR2 does nothing"] {
        wait_for(part, || log.lock().unwrap().concat().contains(part).then_some(()));
    }
    stop(child, Signal::TERM);
}

#[test]
fn check_warns_past_the_weekly_certificates_of_one_registered_domain() {
    let check = |count, pattern: &str, more| {
        let names: Vec<_> = (0..count).map(|number: u32| pattern.replace('N', &number.to_string())).collect();
        Folder::new(format!("tls: {{acme: {{names: {names:?}{more}}}}}")).check().stderr
    };
    assert_contains(&check(51, "a.sN.shop.co.uk", ""), "51 names under shop.co.uk");
    assert_eq!(check(50, "sN.shop.co.uk", ""), "");
    assert_eq!(check(51, "shopN.co.uk", ""), "");
    assert_eq!(check(51, "sN.shop.co.uk", ", directory: 'https://ca.test/dir'"), "");
}

#[test]
fn start_up_failures_are_immediate_and_clear() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    for (config, variable, value, message) in [
        ("rules: []", "CELWALL_LISTEN", &*address, "Address already in use"),
        ("rules: []", "CELWALL_ADMIN_LISTEN", &address, "`admin.listen`"),
        ("data_dir: celwall.yaml/data", "NO_COLOR", "1", "cannot create the data directory"),
        ("access_log: missing/access.log", "NO_COLOR", "1", "cannot write to the access log"),
    ] {
        let outcome = finish(Folder::new(config).server().env("CELWALL_ORIGIN", &address).env(variable, value));
        assert_eq!(outcome.code, 1);
        assert_contains(&outcome.stderr, message);
    }
}

#[test]
fn a_token_file_may_be_saved_with_a_byte_order_mark() {
    let folder = Folder::new("rules: []").with("celwall-data/admin.token", "\u{FEFF}a-token-of-my-own\r\n");
    let celwall = folder.serve(&Origin::echo());
    let request = get("/waap/v1/domains").header("Authorization", "APIKey a-token-of-my-own");
    assert_eq!(Connection::open(celwall.admin).send(&request).status(), 200);
}
