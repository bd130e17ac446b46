//! An HTTP/2 client, and HTTP/2 origins.

use std::net::SocketAddr;

use bytes::Bytes;
use h2::RecvStream;
use h2::client::SendRequest;
use http::{HeaderMap, Request, Response, request};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::{Origin, TIMEOUT};

pub fn block_on<T>(test: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(TIMEOUT, test).await.expect("the test hung") })
}

pub fn to(method: &str, path: &str) -> request::Builder {
    Request::builder().method(method).uri(format!("http://example.test{path}"))
}

/// The client's side of one HTTP/2 connection.
#[derive(Clone)]
pub struct Http2(pub SendRequest<Bytes>);

impl Http2 {
    pub async fn open(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).await.unwrap()).await
    }

    pub async fn over(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Self {
        let (requests, driver) = h2::client::handshake(stream).await.unwrap();
        tokio::spawn(driver);
        Self(requests)
    }

    pub async fn start(
        &self,
        head: request::Builder,
        is_whole: bool,
    ) -> (h2::client::ResponseFuture, h2::SendStream<Bytes>) {
        self.0.clone().ready().await.unwrap().send_request(head.body(()).unwrap(), is_whole).unwrap()
    }

    pub async fn send(&self, head: request::Builder, body: &[u8]) -> Response<Vec<u8>> {
        let (response, mut upload) = self.start(head, body.is_empty()).await;
        if !body.is_empty() {
            upload.send_data(body.to_vec().into(), true).unwrap();
        }
        let (head, mut download) = response.await.unwrap().into_parts();
        Response::from_parts(head, read_all(&mut download).await.unwrap())
    }
}

pub async fn next_chunk(stream: &mut RecvStream) -> Result<Option<Bytes>, h2::Error> {
    let chunk = stream.data().await.transpose()?;
    stream.flow_control().release_capacity(chunk.as_ref().map_or(0, Bytes::len))?;
    Ok(chunk)
}

pub async fn read_all(stream: &mut RecvStream) -> Result<Vec<u8>, h2::Error> {
    let mut body = Vec::new();
    while let Some(chunk) = next_chunk(stream).await? {
        body.extend(chunk);
    }
    Ok(body)
}

/// The message at which the gRPC server closes its connection.
pub const GRPC_CRASH: &[u8] = b"\0crash";

/// A gRPC server. `/Missing` fails at once and `/Crash` closes the connection. Any other method greets, echoes, and ends with trailers.
pub fn grpc_origin() -> Origin {
    async fn call(
        request: Request<RecvStream>,
        mut respond: h2::server::SendResponse<Bytes>,
        socket: std::net::TcpStream,
    ) -> Result<(), h2::Error> {
        let head = Response::builder().header("content-type", "application/grpc");
        let head = ["te", "x-real-ip"]
            .iter()
            .fold(head, |head, name| head.header(format!("saw-{name}"), &request.headers()[*name]));
        let crash = || socket.shutdown(std::net::Shutdown::Both).unwrap();
        if request.uri().path() == "/Crash" {
            crash();
        }
        if request.uri().path() == "/Missing" {
            return respond.send_response(head.header("grpc-status", "12").body(()).unwrap(), true).map(drop);
        }
        let mut download =
            respond.send_response(head.header("saw-uri", request.uri().to_string()).body(()).unwrap(), false)?;
        download.send_data("hello".into(), false)?;
        let mut upload = request.into_body();
        while let Some(chunk) = next_chunk(&mut upload).await? {
            if chunk == GRPC_CRASH {
                crash();
            }
            download.send_data(chunk, false)?;
        }
        download.send_trailers(HeaderMap::from_iter([("grpc-status".parse().unwrap(), "0".parse().unwrap())]))
    }
    origin_handling(call)
}

/// An HTTP/2 server without TLS. `call` gets each request, and the connection's socket.
pub fn origin_handling<F: Future<Output = Result<(), h2::Error>> + Send + 'static>(
    call: impl Fn(Request<RecvStream>, h2::server::SendResponse<Bytes>, std::net::TcpStream) -> F + Send + Sync + 'static,
) -> Origin {
    Origin::raw(move |tcp| {
        tcp.set_nonblocking(true)?;
        let socket = tcp.try_clone()?;
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let mut connection =
                h2::server::handshake(TcpStream::from_std(tcp)?).await.map_err(std::io::Error::other)?;
            while let Some(Ok((request, respond))) = connection.accept().await {
                tokio::spawn(call(request, respond, socket.try_clone()?));
            }
            Ok(())
        })
    })
}
