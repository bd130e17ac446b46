//! A connection to one Redis server, with timeouts.
//!
//! The `redis` crate's blocking client takes neither a verifier nor a stream. So for TLS the crate only writes the
//! commands and parses the replies, and they travel over a stream with celwall's settings.

use std::io::{self, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use redis::{
    Client, ConnectionAddr, ConnectionInfo, ConnectionLike, ErrorKind, Parser, RedisError, RedisResult, Value, cmd,
};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

/// A Redis that takes longer than this is treated as down.
const TIMEOUT: Duration = Duration::from_secs(1);

/// It must be dropped after an I/O error, since a late reply would be taken for the next command's.
pub enum Connection {
    Plain(Box<redis::Connection>),
    Tls { stream: Box<StreamOwned<ClientConnection, TcpStream>>, parser: Parser, database: i64 },
}

impl Connection {
    pub fn open(info: ConnectionInfo, tls: Option<&Arc<ClientConfig>>) -> RedisResult<Self> {
        let (ConnectionAddr::TcpTls { host, port, .. }, Some(tls)) = (info.addr(), tls) else {
            let plain = Client::open(info)?.get_connection_with_timeout(TIMEOUT)?;
            plain.set_read_timeout(Some(TIMEOUT))?;
            plain.set_write_timeout(Some(TIMEOUT))?;
            return Ok(Self::Plain(plain.into()));
        };
        let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
        let session = ClientConnection::new(tls.clone(), name).map_err(io::Error::other)?;
        let mut stream = Box::new(StreamOwned::new(session, connect(host, *port)?));
        stream.conn.complete_io(&mut stream.sock)?;
        let login = info.redis_settings();
        let mut connection = Self::Tls { stream, parser: Parser::new(), database: login.db() };
        if let Some(password) = login.password() {
            let reply = connection.req_command(cmd("AUTH").arg(login.username()).arg(password))?;
            let refused = |error: RedisError| (ErrorKind::AuthenticationFailed, "the login failed", error.to_string());
            reply.extract_error().map_err(refused)?;
        }
        if login.db() != 0 {
            cmd("SELECT").arg(login.db()).exec(&mut connection)?;
        }
        Ok(connection)
    }
}

/// Tries each of the host's addresses in turn.
fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    let no_address = Err(io::Error::other(format!("{host} has no address")));
    let tcp = (host, port)
        .to_socket_addrs()?
        .fold(no_address, |tcp, address| tcp.or_else(|_| TcpStream::connect_timeout(&address, TIMEOUT)))?;
    tcp.set_nodelay(true)?;
    tcp.set_read_timeout(Some(TIMEOUT))?;
    tcp.set_write_timeout(Some(TIMEOUT))?;
    Ok(tcp)
}

impl ConnectionLike for Connection {
    fn req_packed_command(&mut self, command: &[u8]) -> RedisResult<Value> {
        Ok(self.req_packed_commands(command, 0, 1)?.pop().unwrap_or(Value::Nil))
    }

    /// The first `queued` replies are those to `MULTI` and to the commands that it queues.
    fn req_packed_commands(&mut self, commands: &[u8], queued: usize, count: usize) -> RedisResult<Vec<Value>> {
        let (stream, parser) = match self {
            Self::Plain(plain) => return plain.req_packed_commands(commands, queued, count),
            Self::Tls { stream, parser, .. } => (stream, parser),
        };
        stream.write_all(commands)?;
        stream.flush()?;
        let mut replies =
            (0..queued + count).map(|_| parser.parse_value(&mut *stream)).collect::<Result<Vec<_>, _>>()?;
        // A refusal to queue a command says more than the `EXECABORT` that follows it.
        replies.drain(..queued).try_for_each(|reply| reply.extract_error().map(drop))?;
        Ok(replies)
    }

    fn get_db(&self) -> i64 {
        match self {
            Self::Plain(plain) => plain.get_db(),
            Self::Tls { database, .. } => *database,
        }
    }

    fn check_connection(&mut self) -> bool {
        cmd("PING").exec(self).is_ok()
    }

    fn is_open(&self) -> bool {
        match self {
            Self::Plain(plain) => plain.is_open(),
            Self::Tls { stream, .. } => matches!(stream.sock.take_error(), Ok(None)),
        }
    }
}
