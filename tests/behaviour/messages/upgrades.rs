//! Upgrades to protocols other than WebSocket.

use std::io::{self, Read, Write};

use crate::support::message::Message;
use crate::support::origin::response;
use crate::support::*;

/// Switches to what it is offered, or to `Switch-To`, before it reads the body. Then it echoes the body and all else.
fn switching_origin() -> Origin {
    Origin::raw(|mut stream| {
        let mut reader = io::BufReader::new(stream.try_clone()?);
        loop {
            let mut request = Message::read_head(&mut reader)?;
            let Some(protocol) = request.header("switch-to").or(request.header("upgrade")) else {
                stream.write_all(&response(426, "Upgrade: tunnel/1\r\n", ""))?;
                continue;
            };
            write!(stream, "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: {protocol}\r\n\r\n")?;
            request.read_body(&mut reader)?;
            stream.write_all(&request.body)?;
            return io::copy(&mut reader, &mut stream).map(drop);
        }
    })
}

fn upgrade(request: Request, protocols: &str) -> Request {
    request.header("Connection", "Upgrade").header("Upgrade", protocols)
}

#[test]
fn any_method_may_upgrade_once_the_rules_have_passed_it() {
    let origin = switching_origin();
    for source in ["request.path == '/private'", "request.path == '/private' or 'attack' in request.body"] {
        let celwall = Celwall::in_front_of(&origin, &blocking(source));
        assert_eq!(celwall.status(&upgrade(post("/private", ""), "tunnel/1")), 403);
        let large = "a".repeat(200_000);
        for (request, protocol, body) in [
            (request("POST", "/"), "SPDY/3.1", ""),
            (get("/").header("Connection", "close"), "tcp", ""),
            (post("/", ""), "tailscale-control-protocol", ""),
            (post("/", "body"), "tunnel/1", "body"),
            (post("/", &large).chunked(), "tunnel/1", &large),
        ] {
            let mut connection = celwall.connect();
            let accepted = connection.write([upgrade(request, protocol).bytes(), b"early".into()].concat()).head();
            assert_eq!((accepted.status(), accepted.header("upgrade")), (101, Some(protocol)));
            let mut echoed = vec![0; body.len() + 9];
            connection.write("late").0.read_exact(&mut echoed).unwrap();
            assert!(echoed == format!("{body}earlylate").as_bytes(), "{protocol}");
        }
    }
}

#[test]
fn no_upgrade_carries_http_past_the_rules() {
    let celwall = Celwall::in_front_of(&switching_origin(), &blocking("request.path == '/private'"));
    for protocols in ["h2c", "H2C", "h2", "h2c-14", "HTTP/2.0", "TLS/1.2, HTTP/1.1", "h3", "tunnel h2c", "a/h2c"] {
        let mut connection = celwall.connect();
        connection.write(upgrade(get("/"), protocols).head() + &get("/private").head());
        let declined = connection.response();
        assert_eq!((declined.status(), declined.header("upgrade")), (426, Some("tunnel/1")), "{protocols}");
        assert_eq!(connection.response().status(), 403);
    }
    let mixed = upgrade(get("/"), "h2c, websocket").header("Upgrade", "h2");
    assert_eq!(celwall.send(&mixed).header("upgrade"), Some("websocket"));
    for request in [mixed, upgrade(get("/"), "h2c"), get("/")] {
        assert_eq!(celwall.status(&request.header("Switch-To", "h2c")), 502);
    }
}
