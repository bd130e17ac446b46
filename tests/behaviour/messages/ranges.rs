//! `Range` on a domain with response rules.

use crate::support::origin::response;
use crate::support::*;

/// Serves `secret`, with the type that the path names.
fn files() -> Origin {
    Origin::replying(|request| {
        let kind = format!("Content-Type: {}\r\n", &request.target()[1..]);
        let range = "Content-Range: bytes 0-1/6\r\n";
        match request.header("range") {
            None => response(200, &kind, "secret"),
            Some("bytes=0-") => response(206, &(kind + "Content-Range: bytes 0-5/6\r\n"), "secret"),
            Some("bytes=0-1,2-5") => response(206, "Content-Type: multipart/byteranges; boundary=a\r\n", "se cret"),
            Some(_) if request.header("if-range").is_some() => response(206, range, "se"),
            Some(_) => response(206, &(kind + range), "se"),
        }
    })
}

fn part(path: &str) -> Request {
    get(path).header("Range", "bytes=0-1")
}

#[test]
fn a_range_is_kept_if_no_rule_could_match_the_whole() {
    let rules =
        rule("Traces", "response.status >= 500 and 'secret' in response.body", "phase: body_filter, action: block")
            + &rule("Tagged", "request.path == '/other'", "action: {tag: {tags: [watched]}}")
            + &rule(
                "Watched",
                "tags.exists('watched') and 'secret' in response.body",
                "phase: body_filter, action: block",
            )
            + &rule("Cache", "response.status == 200", "phase: header_filter, action: {headers: {set: {X-A: b}}}");
    let origin = files();
    let celwall = Celwall::in_front_of(&origin, &format!("rules:\n{rules}"));
    assert_eq!(["/video/mp4", "/text/html"].map(|path| celwall.status(&part(path))), [206, 206]);
    assert_eq!(origin.count(), 2);
    assert_eq!(celwall.status(&part("/other")), 403);
}

#[test]
fn a_range_evades_no_rule_on_the_whole() {
    let is_html = "'html' in response.headers['Content-Type']";
    let block = |source: &str| rule("Block", &format!("{is_html} and {source}"), "phase: body_filter, action: block");
    for rules in [
        block("'secret' in response.body"),
        block("response.status == 200"),
        block("response.headers['Content-Length'] == '6'"),
        rule("Whole", "response.status == 200", "phase: header_filter, action: {tag: {tags: [whole]}}")
            + &block("tags.exists('whole')"),
    ] {
        let origin = files();
        let celwall = Celwall::in_front_of(&origin, &format!("rules:\n{rules}"));
        for (path, status) in [("/text/html", 403), ("/video/mp4", 206)] {
            for request in
                [part(path), part(path).header("If-Range", "\"a\""), get(path).header("Range", "bytes=0-1,2-5")]
            {
                assert_eq!(celwall.status(&request), status, "{rules}{}", request.head());
            }
        }
        let before = origin.count();
        assert_eq!(celwall.status(&post("/text/html", "a").header("Range", "bytes=0-1")), 403);
        assert_eq!(origin.count(), before + 1, "a POST is sent once");
    }
}

#[test]
fn a_range_that_covers_the_file_is_judged_as_the_whole_and_fetched_once() {
    let rules = rule("Block", "response.status == 200 and 'html' in request.path", "phase: body_filter, action: block")
        + &rule("Hide", "true", "phase: body_filter, action: {redact: {pattern: cre, with: '-'}}");
    let origin = files();
    let celwall = Celwall::in_front_of(&origin, &format!("rules:\n{rules}"));
    let all = |path| celwall.send(&get(path).header("Range", "bytes=0-"));
    assert_eq!(all("/text/html").status(), 403);
    let redacted = all("/text/plain");
    assert_eq!((redacted.status(), redacted.header("content-range"), &*redacted.text()), (200, None, "se-t"));
    assert_eq!(origin.count(), 2);
}

#[test]
fn an_allow_that_matches_only_the_part_lifts_no_block() {
    let rules = rule("Small", "response.headers['Content-Length'] == '2'", "phase: header_filter, action: allow")
        + &rule("Block", "'html' in request.path", "phase: header_filter, action: block");
    let celwall = Celwall::in_front_of(&files(), &format!("rules:\n{rules}"));
    assert_eq!(celwall.status(&part("/text/html")), 403);
}

#[test]
fn a_rule_that_ignores_the_response_leaves_a_signed_in_range_alone() {
    let rules = rule("Hide", "true", "phase: header_filter, action: {headers: {remove: [Server]}}");
    let celwall = Celwall::in_front_of(&files(), &format!("rules:\n{rules}"));
    assert_eq!(celwall.status(&part("/video/mp4").header("Authorization", "Negotiate abc")), 206);
}
