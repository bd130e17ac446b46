//! Caps on connections, and clients that never read.

use std::io::Write;

use crate::support::celwall::in_shell;
use crate::support::*;

#[test]
fn at_a_cap_waiting_connections_make_room_and_busy_ones_do_not() {
    for (limit, status) in [("connections", 503), ("connections_per_address", 429)] {
        let (origin, script) = Origin::scripted();
        let celwall = Folder::new(format!("threads: 1\nlimits: {{{limit}: 2, header_timeout: 1h}}")).serve(&origin);
        let mut waiting = [celwall.connect(), celwall.connect()];
        waiting[1].write("GET / HT");
        wait_for("both", || (celwall.metric(&["celwall_connections "]) == 2).then_some(()));
        let mut busy = [1, 2].map(|count| {
            let mut connection = celwall.connect();
            connection.write(get("/").head());
            wait_for("the request", || (origin.count() == count).then_some(()));
            connection
        });
        assert_eq!(waiting.each_mut().map(Connection::rest), ["", ""]);
        assert_eq!(celwall.connect().response().status(), status);
        assert_eq!(["evicted", "refused"].map(|how| celwall.metric(&[&format!("limit=\"{limit}\""), how])), [2, 1]);
        script.send(origin::response(200, "", "")).unwrap();
        assert_eq!(busy[0].response().status(), 200);
    }
}

#[test]
fn a_client_that_never_reads_is_disconnected_whatever_it_is_being_sent() {
    let padding = format!("X-Padding: {}\r\n", "a".repeat(60_000));
    let origin = Origin::serving(move |request, stream| match request.target() {
        "/hints" => loop {
            write!(stream, "HTTP/1.1 103 Early Hints\r\n{padding}\r\n")?;
        },
        "/tunnel" => {
            stream.write_all(b"HTTP/1.1 101 Switching Protocols\r\n\r\n")?;
            std::io::copy(&mut std::io::repeat(0), stream).map(drop)
        }
        _ => write!(stream, "HTTP/1.1 204 No Content\r\n{padding}\r\n"),
    });
    let celwall = Celwall::in_front_of(&origin, "limits: {stall_timeout: 200ms, idle_timeout: 1h}");
    for (count, request) in
        [(1000, request("HEAD", "/")), (1, get("/hints")), (1, get("/tunnel").header("Upgrade", "a"))]
    {
        let (mut connection, before) = (celwall.connect(), origin.count());
        connection.write(request.head().repeat(count));
        wait_for("the request", || (origin.count() > before).then_some(()));
        wait_for("the disconnection", || (celwall.metric(&["celwall_connections "]) == 0).then_some(()));
    }
}

#[test]
fn a_trusted_proxy_is_not_capped_as_one_address() {
    let (celwall, _origin) = Celwall::start("limits: {connections_per_address: 1}");
    let mut connections = [celwall.connect(), celwall.connect(), celwall.connect()];
    assert_eq!(connections.each_mut().map(|connection| connection.send(&get("/")).status()), [200; 3]);
}

#[test]
fn more_connections_than_file_descriptors_do_not_stop_requests() {
    let (folder, origin) = (Folder::new("threads: 2"), Origin::echo());
    let celwall = folder.start(in_shell("ulimit -n 128", &folder.server()).env("CELWALL_ORIGIN", origin.url()));
    let _idle: Vec<_> = (0..200).map(|_| celwall.connect()).collect();
    wait_for("a request to pass", || (celwall.status(&get("/")) == 200).then_some(()));

    // The admin port is not counted against the cap, so this really exhausts them.
    let admin_connections: Vec<_> = (0..200).map(|_| Connection::open(celwall.admin)).collect();
    wait_for("accepting to fail", || {
        drop(celwall.connect());
        celwall.log().contains("cannot accept").then_some(())
    });
    drop(admin_connections);
    wait_for("recovery", || (celwall.status(&get("/")) == 200).then_some(()));
}
