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
