//! A blocking HTTP/1 client that sends exactly the bytes that a test asks for.

use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::TIMEOUT;
use super::message::{Message, as_chunks};

/// An HTTP/1.1 request under construction. Nothing in it is validated.
#[derive(Clone, Debug)]
pub struct Request(Message);

pub fn request(method: &str, target: &str) -> Request {
    Request(Message { first_line: format!("{method} {target} HTTP/1.1"), ..Message::default() })
}

pub fn get(target: &str) -> Request {
    request("GET", target)
}

pub fn post(target: &str, body: impl AsRef<[u8]>) -> Request {
    request("POST", target).body(body)
}

impl Request {
    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        self.0.body = body.as_ref().to_vec();
        self.header("Content-Length", &body.as_ref().len().to_string())
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.0.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Sets the client's address, as a trusted proxy would.
    pub fn from(self, client: &str) -> Self {
        self.header("X-Forwarded-For", client)
    }

    pub fn chunked(mut self) -> Self {
        self.0.headers.retain(|(name, _)| name != "Content-Length");
        self.0.body = as_chunks(&self.0.body, 10_007);
        self.header("Transfer-Encoding", "chunked")
    }

    pub fn bytes(&self) -> Vec<u8> {
        [self.head().as_bytes(), &self.0.body].concat()
    }

    pub fn head(&self) -> String {
        let host = if self.0.header("host").is_some() { "" } else { "Host: example.test\r\n" };
        let headers: String = self.0.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        format!("{}\r\n{host}{headers}\r\n", self.0.first_line)
    }
}

/// One TCP connection, on which a test writes requests or raw bytes and reads responses.
pub struct Connection(pub BufReader<TcpStream>);

impl From<TcpStream> for Connection {
    fn from(stream: TcpStream) -> Self {
        Self(BufReader::new(stream))
    }
}

impl Connection {
    /// As an origin: answers one request that has no body.
    pub fn answer(&mut self, status: u16) -> std::io::Result<()> {
        Message::read_head(&mut self.0)?;
        self.0.get_mut().write_all(&super::origin::response(status, "Connection: close\r\n", ""))
    }

    pub fn open(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    pub fn head(&mut self) -> Message {
        Message::read_head(&mut self.0).unwrap()
    }

    pub fn response(&mut self) -> Message {
        let mut response = self.head();
        if !matches!(response.status(), 100..200 | 204 | 304) {
            response.read_body(&mut self.0).unwrap();
        }
        response
    }

    pub fn send(&mut self, request: &Request) -> Message {
        self.write(request.head());
        if request.0.header("expect").is_some() {
            let early = self.response();
            if early.status() != 100 {
                return early;
            }
        }
        self.write(&request.0.body);
        if request.0.first_line.starts_with("HEAD ") { self.head() } else { self.response() }
    }

    /// Reads everything until the other side closes.
    pub fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset, "the connection stayed open");
        }
        String::from_utf8_lossy(&bytes).into_owned()
    }
}
