//! Which parts of a body the content tags look at, and what happens to the rest.

use std::io::{BufReader, Read};
use std::sync::mpsc::{self, Receiver};

use serde_json::json;

use crate::support::forms::*;
use crate::support::message::Message;
use crate::support::*;

const PRESET: &str = "include: [preset:injection]\n";
const SCRIPT: &str = "<script>alert(1)</script>";

/// An origin that never answers. It reports each request's head when that comes, and the rest once the proxy hangs up.
fn silent_origin() -> (Origin, Receiver<Vec<u8>>) {
    let (report, reports) = mpsc::channel();
    let origin = Origin::raw(move |stream| {
        let (mut reader, mut body) = (BufReader::new(stream), Vec::new());
        report.send(Message::read_head(&mut reader)?.first_line.into()).ok();
        let outcome = reader.read_to_end(&mut body);
        report.send(body).ok();
        outcome.map(drop)
    });
    (origin, reports)
}

#[test]
fn a_file_s_content_is_not_inspected_and_arrives_whole() {
    let (celwall, origin) = Celwall::start(PRESET);
    let image_config =
        json!({"history": [{"created_by": "/bin/sh -c apt-get update && rm -rf /var/lib/apt"}]}).to_string();
    for (method, content_type, body) in [
        ("PUT", "application/octet-stream", image_config.as_str()),
        ("PUT", "text/html", SCRIPT),
        ("POST", "text/x-shellscript", "#!/bin/sh\nid; cat /etc/passwd"),
    ] {
        assert_eq!(celwall.status(&typed(method, content_type, body)), 200, "{content_type}");
        assert_eq!(origin.last().text(), body);
    }
    assert_eq!(celwall.status(&multipart(&[file("page.html", SCRIPT.as_bytes())])), 200);
}

#[test]
fn a_post_that_looks_like_fields_is_inspected_whatever_its_type() {
    let (celwall, _origin) = Celwall::start(PRESET);
    let parts = String::from_utf8(multipart_body(&[field("a", SCRIPT)])).unwrap();
    for body in [
        json!({"a": SCRIPT}).to_string(),
        "a=1'+or+'1'='1".into(),
        json!([[1], {"a": SCRIPT}]).to_string(),
        "<a>1' or '1'='1</a>".into(),
        parts,
    ] {
        assert_eq!(celwall.status(&typed("POST", "application/octet-stream", &body)), 403, "{body}");
    }
}

#[test]
fn dense_but_ordinary_bodies_fit_the_step_limit() {
    let (celwall, _origin) = Celwall::start(&format!("{PRESET}{}", blocking("tags.exists('uninspected')")));
    let filled = |unit: &str| unit.repeat(600_000 / unit.len());
    let row = json!({"id": 17, "at": "2026-12-20T09:30:00Z", "url": "https://a.example/b?c=1", "note": "It's fine."});
    let html = filled("<tr><td class=\"price\">4.50 &euro;</td><td><a href=\"/shoes/17\">Shoes</a></td></tr>\n");
    for request in [
        typed("POST", FORM, filled("rows%5B17%5D%5Bname%5D=Blue+shoes&rows%5B17%5D%5Bsize%5D=42&")),
        typed("POST", "application/json", format!("[{}1]", filled(&format!("{row},")))),
        typed("POST", "application/json", json!({"html": html}).to_string()),
        typed("POST", "application/json", format!("[{}1]", filled(r#""a b","1+1","https://a.example/b?c=%20",-1.5,"#))),
        typed("POST", "application/json", json!({"csv": filled("1,2,3,-4.5,")}).to_string()),
        typed("POST", "text/xml", format!("<a>{}</a>", filled("<item id=\"17\"><name>Blue shoes</name></item>"))),
    ] {
        assert_eq!(celwall.status(&request), 200, "{}", request.head());
    }
}

#[test]
fn a_refused_field_after_a_large_file_never_reaches_the_origin() {
    let (origin, reports) = silent_origin();
    let celwall = Celwall::in_front_of(&origin, &format!("request_buffering: false\n{PRESET}"));
    let upload = multipart(&[file("a.jpg", &noise(300_000)), field("caption", SCRIPT)]);
    for request in [upload.clone(), upload.chunked()] {
        assert_eq!(celwall.status(&request), 403);
        let [_head, body] = [(); 2].map(|()| reports.recv_timeout(TIMEOUT).unwrap());
        assert!(!String::from_utf8_lossy(&body).contains("<script"));
    }
    assert_eq!(celwall.events(2)[0]["detections"][0]["field"], "form.caption");
}

#[test]
fn a_field_that_only_some_servers_would_see_is_inspected() {
    let (celwall, _origin) = Celwall::start(PRESET);
    let false_file = format!("x\n--b\nContent-Disposition: form-data; name=\"f\"; filename=\"a\"\n\n{SCRIPT}");
    let wide: String = SCRIPT.chars().flat_map(|c| [c, '\0']).collect();
    let wide = format!(
        "--b\r\nContent-Disposition: form-data; name=q\r\nContent-Type: text/plain; charset=utf-16le\r\n\r\n{wide}\r\n"
    );
    assert_eq!([field("q", &false_file), wide.into()].map(|part| celwall.status(&multipart(&[part]))), [403, 403]);
}

#[test]
fn a_later_field_can_end_an_exemption() {
    let exemptions = "exemptions: [{path: /, when: \"!('publish' in request.args)\", field: form.text}]";
    let (celwall, _origin) = Celwall::start(&format!("{PRESET}{exemptions}"));
    let ending_in =
        |name| celwall.status(&multipart(&[field("text", SCRIPT), file("a.jpg", &noise(300_000)), field(name, "1")]));
    assert_eq!(["draft", "publish"].map(ending_in), [200, 403]);
}

#[test]
fn fields_between_large_files_arrive_unchanged() {
    let (celwall, origin) = Celwall::start(PRESET);
    let parts = [
        file("a.jpg", &noise(300_000)),
        field("a", "one\r\n--"),
        file("b.jpg", &noise(70_001)),
        field("b", &"two ".repeat(9_000)),
    ];
    for request in [multipart(&parts), multipart(&parts).chunked()] {
        assert_eq!(celwall.status(&request), 200);
        assert!(origin.last().body == multipart_body(&parts));
    }
}

#[test]
fn rules_on_arguments_and_uploads_see_what_follows_a_large_file() {
    let source = "request.upload_file_extension == 'php' or request.args['role'] == 'admin'";
    let (celwall, _origin) = Celwall::start(&blocking(source));
    let after_a_file = |part| celwall.status(&multipart(&[file("a.jpg", &noise(300_000)), part]));
    assert_eq!([file("b.php", b"x"), field("role", "admin"), field("role", "user")].map(after_a_file), [403, 403, 200]);
}

#[test]
fn a_slow_file_is_forwarded_before_it_ends() {
    let (origin, reports) = silent_origin();
    let celwall = Celwall::in_front_of(&origin, PRESET);
    let jpeg = [&[0xFF, 0xD8, 0xFF, 0xE0][..], &noise(100_000)].concat();
    for request in
        [typed("POST", "image/jpeg", &jpeg), typed("PUT", "image/jpeg", &jpeg), multipart(&[file("a.jpg", &jpeg)])]
    {
        let mut connection = celwall.connect();
        connection.write(&request.bytes()[..3000]);
        assert!(reports.recv_timeout(TIMEOUT).unwrap().ends_with(b" / HTTP/1.1"));
        drop(connection);
        reports.recv_timeout(TIMEOUT).unwrap();
    }
}

#[test]
fn a_client_that_the_firewall_blocks_is_answered_without_its_body() {
    let firewall =
        "rules: [{name: Banned, conditions: [{ip: {ip_address: 192.0.2.7}}], firewall: true, action: block}]";
    let (celwall, _origin) = Celwall::start(&format!("{PRESET}{firewall}"));
    let request = post("/?id=1+or+1=1", "a=1").header("Content-Type", FORM).from("192.0.2.7");
    assert_eq!(celwall.connect().write(request.head()).response().status(), 403);
    let event = &celwall.events(1)[0];
    assert_eq!((&event["rule_name"], event.get("detections")), (&json!("Banned"), None));
}
