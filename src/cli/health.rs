//! `celwall health` queries a running server's `/healthz`, for container images that have no HTTP client.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::time::Duration;

use super::{Failed, FileArgs, print, reporting};
use crate::config::Config;

const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) fn execute(args: &FileArgs) -> Result<(), Failed> {
    let mut address = reporting(|problems| Config::admin_listen(&args.file, &args.overrides(), problems));
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    let response = get_health(address).map_err(|error| format!("cannot reach the admin port at {address}: {error}"))?;
    let (head, body) = response.split_once("\r\n\r\n").unwrap_or_default();
    print(body.trim());
    if head.split(' ').nth(1) == Some("200") {
        Ok(())
    } else {
        Err(format!("celwall at {address} reports that it is not healthy").into())
    }
}

fn get_health(address: SocketAddr) -> io::Result<String> {
    let mut stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n")?;
    io::read_to_string(stream.take(64 << 10))
}
