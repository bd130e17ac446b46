//! Renewal, and an authority that is down, limits our rate, or is replaced.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rustix::process::Signal;
use rustls::pki_types::CertificateDer;
use serde_json::{Value, json};

use crate::storage::fleet::stop;
use crate::support::message::Message;
use crate::support::pebble::Pebble;
use crate::support::*;
use crate::tls::acme::{config, edit, seconds, start, status, wait_for_error};

fn answer(status: u16, retry_after: Option<&str>, body: impl ToString) -> Message {
    let headers = retry_after.map(|wait| ("Retry-After".into(), wait.into())).into_iter().collect();
    Message {
        first_line: format!("HTTP/1.1 {status} Status"),
        headers,
        body: body.to_string().into(),
        ..Message::default()
    }
}

fn with_field(mut reply: Message, key: &str, value: Value) -> Message {
    let mut body = reply.json();
    body[key] = value;
    reply.body = body.to_string().into();
    reply
}

fn wait_for_another(pebble: &Pebble, node: &Celwall, old: &CertificateDer<'_>) {
    wait_for("a renewal", || pebble.served(node, "a.test").filter(|new| new != old));
}

#[test]
fn a_short_lived_certificate_is_renewed_again_and_again() {
    let (pebble, origin) = (Pebble::with(json!({"certificateValidityPeriod": 9}), &[]), Origin::echo());
    let node = start(&pebble, &config(&pebble.directory(), "names: a.test", ""), &origin);
    for _ in 0..2 {
        wait_for_another(&pebble, &node, &pebble.wait_for_certificate(&node, "a.test"));
    }
}

/// Debian's Pebble has no renewal information, so a proxy adds it.
#[test]
fn the_authority_s_renewal_information_decides_and_the_order_names_what_it_replaces() {
    let (pebble, origin) = (Pebble::start(), Origin::echo());
    let (revoked, replaced) = (Arc::<Mutex<Option<String>>>::default(), Arc::<Mutex<Value>>::default());
    let (revoked_id, replaced_id) = (revoked.clone(), replaced.clone());
    let directory = pebble.behind(move |request, ask_pebble| {
        if let Some(id) = request.target().strip_prefix("/ari/") {
            let day =
                if revoked_id.lock().unwrap().get_or_insert(id.into()) == id { "2020-01-01" } else { &next_month() };
            let window = json!({"start": format!("{day}T00:00:00Z"), "end": format!("{day}T01:00:00Z")});
            return answer(200, Some("18446744073709551615"), json!({"suggestedWindow": window}));
        }
        match (request.target(), ask_pebble()) {
            ("/dir", reply) => {
                with_field(reply, "renewalInfo", format!("https://{}/ari", request.header("host").unwrap()).into())
            }
            ("/order-plz", reply) if reply.status() == 201 => {
                let payload = BASE64_URL_SAFE_NO_PAD.decode(request.json()["payload"].as_str().unwrap()).unwrap();
                let id = serde_json::from_slice::<Value>(&payload).unwrap()["replaces"].clone();
                replaced_id.lock().unwrap().clone_from(&id);
                if id.is_null() { reply } else { with_field(reply, "replaces", id) }
            }
            (_, reply) => reply,
        }
    });
    let node = start(&pebble, &config(&directory, "names: a.test", ""), &origin);
    let advised = format!("{}T00:", next_month());
    wait_for("the second certificate's advice", || {
        status(&node, "a.test")["next_order"].as_str()?.starts_with(&advised).then_some(())
    });
    assert_eq!((pebble.orders(), replaced.lock().unwrap().as_str()), (2, revoked.lock().unwrap().as_deref()));
}

/// A day about a month from now, which stays the same during the test.
fn next_month() -> String {
    static START: std::sync::LazyLock<i64> =
        std::sync::LazyLock::new(|| std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64);
    chrono::DateTime::from_timestamp(*START + 30 * 86_400, 0).unwrap().date_naive().to_string()
}

#[test]
fn the_old_certificate_is_served_while_the_authority_is_down() {
    let (pebble, origin, is_down) = (Pebble::start(), Origin::echo(), Arc::new(AtomicBool::new(false)));
    let switch = is_down.clone();
    let directory = pebble
        .behind(move |_, ask_pebble| if switch.load(SeqCst) { answer(503, None, "<html>") } else { ask_pebble() });
    let mut node = start(&pebble, &config(&directory, "names: a.test", ""), &origin);
    let old = pebble.wait_for_certificate(&node, "a.test");
    stop(&mut node);
    // This stands for the years that would have to pass.
    let path = crate::tls::acme::stored_files(&node).pop().unwrap();
    let mut record: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    record["issued"]["renew_at"] = "2020-01-01T00:00:00Z".into();
    std::fs::write(path, record.to_string()).unwrap();

    is_down.store(true, SeqCst);
    let node = node.folder.clone().serve(&origin);
    pebble.validate_at(&node);
    wait_for("two failures", || (node.metric(&["celwall_acme_failures"]) >= 2).then_some(()));
    wait_for_error(&node, "a.test", "responded with 503");
    assert_eq!(pebble.served(&node, "a.test").as_ref(), Some(&old));
    is_down.store(false, SeqCst);
    wait_for_another(&pebble, &node, &old);
    assert_eq!(node.metric(&["celwall_acme_"]), 0);
}

#[test]
fn a_rate_limit_is_waited_out_even_across_a_restart() {
    let (pebble, origin, refusals) = (Pebble::start(), Origin::echo(), Arc::new(AtomicUsize::new(0)));
    let count = refusals.clone();
    let directory = pebble.behind(move |request, ask_pebble| {
        let payload = || BASE64_URL_SAFE_NO_PAD.decode(request.json()["payload"].as_str().unwrap()).unwrap();
        if request.target() != "/order-plz" || !String::from_utf8(payload()).unwrap().contains("a.test") {
            return ask_pebble();
        }
        count.fetch_add(1, SeqCst);
        let detail = "too many certificates\n\u{1b}[31m<img src=x> \"already\" issued";
        answer(429, Some("7200"), json!({"type": "urn:ietf:params:acme:error:rateLimited", "detail": detail}))
    });
    let mut node = start(&pebble, &config(&directory, "names: a.test", ""), &origin);
    let limited = wait_for_error(
        &node,
        "a.test",
        r#"too many certificates \u{1b}[31m<img src=x> "already" issued (rateLimited)"#,
    );
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    assert!((7000..=8100).contains(&(seconds(&limited["next_order"]) - now)), "{limited}");
    stop(&mut node);
    edit(&node, config(&directory, "names: [a.test, b.test]", ""));
    let node = node.folder.clone().serve(&origin);
    pebble.validate_at(&node);
    node.signal(Signal::HUP);
    pebble.wait_for_certificate(&node, "b.test");
    assert_eq!((refusals.load(SeqCst), status(&node, "a.test")), (1, limited));
}

#[test]
fn an_issued_certificate_is_not_ordered_again_after_a_failed_download_and_a_restart() {
    let (pebble, origin, is_down) = (Pebble::start(), Origin::echo(), Arc::new(AtomicBool::new(true)));
    let switch = is_down.clone();
    let directory = pebble.behind(move |request, ask_pebble| {
        if request.target().starts_with("/certZ/") && switch.load(SeqCst) {
            answer(502, None, "")
        } else {
            ask_pebble()
        }
    });
    let mut node = start(&pebble, &config(&directory, "names: a.test", ""), &origin);
    wait_for_error(&node, "a.test", "responded with 502");
    stop(&mut node);
    is_down.store(false, SeqCst);
    pebble.wait_for_certificate(&node.folder.clone().serve(&origin), "a.test");
    assert_eq!((pebble.orders(), pebble.count("Issued certificate")), (1, 1));
}

#[test]
fn a_limit_on_the_whole_account_is_not_tried_with_every_name_at_once() {
    let (pebble, origin, refusals) = (Pebble::start(), Origin::echo(), Arc::new(Mutex::new(Vec::new())));
    let times = refusals.clone();
    let directory = pebble.behind(move |request, ask_pebble| {
        if request.target() != "/order-plz" {
            return ask_pebble();
        }
        times.lock().unwrap().push(Instant::now());
        answer(
            429,
            Some("3600"),
            json!({"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many orders"}),
        )
    });
    let names: Vec<_> = (0..100).map(|number| format!("n{number}.test")).collect();
    let _node = start(&pebble, &config(&directory, &format!("names: [{}]", names.join(",")), ""), &origin);
    let has_paused =
        || refusals.lock().unwrap().iter().skip(15).map(|time| time.elapsed()).min() > Some(Duration::from_secs(3));
    wait_for("a pause", || has_paused().then_some(()));
    assert!(refusals.lock().unwrap().len() < 50);
}

#[test]
fn an_expired_certificate_does_not_replace_another_authority_s_valid_one() {
    let (brief, origin) = (Pebble::with(json!({"certificateValidityPeriod": 1}), &[]), Origin::echo());
    let (lasting, is_down) = (Pebble::start(), Arc::new(AtomicBool::new(false)));
    let switch = is_down.clone();
    let directory =
        brief.behind(move |_, ask_pebble| if switch.load(SeqCst) { answer(503, None, "") } else { ask_pebble() });
    let node = start(&brief, &config(&directory, "names: a.test", ""), &origin);
    node.wait_for_log("got a certificate");
    is_down.store(true, SeqCst);
    lasting.validate_at(&node);
    node.folder.clone().with("ca.pem", lasting.api_ca());
    edit(&node, config(&lasting.directory(), "names: a.test", ""));
    let valid = lasting.wait_for_certificate(&node, "a.test");
    edit(&node, config(&directory, "names: a.test", ""));
    wait_for_error(&node, "a.test", "");
    assert_eq!(lasting.wait_for_certificate(&node, "a.test"), valid);
}

#[test]
fn a_new_authority_takes_over_without_a_gap() {
    let ([old, new], origin, (_held, closed)) =
        ([Pebble::start(), Pebble::start()], Origin::echo(), origin::closed_port());
    let node = start(&old, &config(&old.directory(), "names: a.test", ""), &origin);
    let first = old.wait_for_certificate(&node, "a.test");
    edit(&node, config(&format!("https://{closed}/dir"), "names: a.test", ""));
    wait_for_error(&node, "a.test", &format!("cannot reach the CA at {closed}"));
    assert_eq!(old.served(&node, "a.test"), Some(first));

    // Its API is not trusted until `ca_file` has been changed too.
    new.validate_at(&node);
    edit(&node, config(&new.directory(), "names: a.test", ""));
    wait_for_error(&node, "a.test", "invalid peer certificate");
    node.folder.clone().with("ca.pem", new.api_ca());
    new.wait_for_certificate(&node, "a.test");
}

#[test]
fn an_account_that_the_authority_has_lost_is_registered_again() {
    let (pebble, origin) = (Pebble::start(), Origin::echo());
    let mut node = start(&pebble, &config(&pebble.directory(), "names: a.test", ""), &origin);
    pebble.wait_for_certificate(&node, "a.test");
    stop(&mut node);
    let path = crate::tls::acme::stored_files(&node).remove(0);
    std::fs::write(&path, std::fs::read_to_string(&path).unwrap().replace("/my-account/", "/my-account/ff")).unwrap();
    edit(&node, config(&pebble.directory(), "names: b.test", ""));
    let node = node.folder.clone().serve(&origin);
    pebble.validate_at(&node);
    pebble.wait_for_certificate(&node, "b.test");
    node.wait_for_log("accountDoesNotExist");

    edit(&node, config(&pebble.directory(), "names: c.test", "").replace("ops@", "new@"));
    pebble.wait_for_certificate(&node, "c.test");
    assert_contains(&std::fs::read_to_string(path).unwrap(), "new@shop.test");
    assert_eq!(node.log().matches("registered the ACME account").count(), 1);
}
