//! Mock origin servers on loopback.

use std::io::{self, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::thread;

use super::message::Message;

/// An origin server that keeps every request that it gets.
pub struct Origin {
    pub address: SocketAddr,
    requests: Arc<Mutex<Vec<Message>>>,
    connections: Arc<AtomicUsize>,
}

/// Lets a test count on a connection being used again, however slow the machine is.
pub const LONG_KEEP_ALIVE: &str = "Keep-Alive: timeout=600\r\n";

pub fn response(status: u16, headers: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    [format!("HTTP/1.1 {status} Status\r\n{headers}Content-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

impl Origin {
    /// Answers with the request's body, or `origin`. `Reply-Status` and `Reply-Header` steer it.
    pub fn echo() -> Self {
        Self::replying(|request| {
            let status = request.header("reply-status").map_or(200, |status| status.parse().unwrap());
            let headers: String = request.all("reply-header").iter().map(|header| format!("{header}\r\n")).collect();
            response(status, &headers, if request.body.is_empty() { b"origin" } else { &request.body[..] })
        })
    }

    pub fn replying(reply: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::serving(move |request, stream| {
            let mut bytes = reply(request);
            if request.first_line.starts_with("HEAD ") {
                bytes.truncate(bytes.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4);
            }
            stream.write_all(&bytes)
        })
    }

    /// Writes whatever the test sends it, when the test sends it. An empty chunk closes the connection.
    pub fn scripted() -> (Self, Sender<Vec<u8>>) {
        let (script, chunks) = mpsc::channel::<Vec<u8>>();
        let chunks = Mutex::new(chunks);
        let origin = Self::serving(move |_, stream| {
            chunks
                .lock()
                .unwrap()
                .iter()
                .take_while(|chunk| !chunk.is_empty())
                .try_for_each(|chunk| stream.write_all(&chunk))?;
            Err(io::ErrorKind::ConnectionAborted.into())
        });
        (origin, script)
    }

    /// An error from `serve` closes the connection.
    pub fn serving(serve: impl Fn(&Message, &mut TcpStream) -> io::Result<()> + Send + Sync + 'static) -> Self {
        let requests = Arc::<Mutex<Vec<Message>>>::default();
        let seen = requests.clone();
        let mut origin = Self::raw(move |stream| {
            let mut reader = BufReader::new(stream);
            loop {
                let mut request = Message::read_head(&mut reader)?;
                request.read_body(&mut reader)?;
                seen.lock().unwrap().push(request.clone());
                serve(&request, reader.get_mut())?;
            }
        });
        origin.requests = requests;
        origin
    }

    pub fn raw(serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self::on(TcpListener::bind("127.0.0.1:0").unwrap(), serve)
    }

    pub fn on(listener: TcpListener, serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> Self {
        let origin =
            Self { address: listener.local_addr().unwrap(), requests: Arc::default(), connections: Arc::default() };
        let (serve, connections) = (Arc::new(serve), origin.connections.clone());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                connections.fetch_add(1, SeqCst);
                let serve = serve.clone();
                thread::spawn(move || stream.set_nodelay(true).and_then(|()| serve(stream)));
            }
        });
        origin
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn last(&self) -> Message {
        self.requests.lock().unwrap().pop().expect("the origin got no request")
    }

    pub fn all(&self) -> Vec<Message> {
        self.requests.lock().unwrap().clone()
    }

    pub fn count(&self) -> usize {
        self.requests.lock().unwrap().len()
    }

    pub fn connections(&self) -> usize {
        self.connections.load(SeqCst)
    }
}

/// Carries a connection's bytes to and from another server.
pub fn relay(mut client: TcpStream, address: SocketAddr) -> io::Result<()> {
    let mut server = TcpStream::connect(address)?;
    let (mut from_client, mut to_server) = (client.try_clone()?, server.try_clone()?);
    thread::spawn(move || io::copy(&mut from_client, &mut to_server).and(to_server.shutdown(Shutdown::Write)));
    io::copy(&mut server, &mut client).and(client.shutdown(Shutdown::Both))
}

/// A loopback port that refuses connections for as long as the value lives.
pub fn closed_port() -> (socket2::Socket, SocketAddr) {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}
