//! A proxy that sends authorisation subrequests to the proxy port.

use crate::support::*;

#[test]
fn a_subrequest_is_reported_once_and_an_ordinary_request_is_not() {
    for (header, url) in
        [("X-Forwarded-Uri", "/.env"), ("X-Original-URI", "/.env"), ("X-Original-URL", "https://example.test/.env")]
    {
        let (mut celwall, _origin) = Celwall::start("");
        let other = if header == "X-Forwarded-Uri" { "X-Original-URI" } else { "X-Forwarded-Uri" };
        celwall.send(&get("/page?a=1").header(other, "/page?a=1"));
        celwall.statuses(&get("/").header(header, url), 5);
        celwall.wait_for_log(&format!("names another URL in {header}"));
        celwall.signal(rustix::process::Signal::TERM);
        celwall.exit();
        assert_eq!(celwall.log().matches("`forwardAuth`").count(), 1);
    }
}
