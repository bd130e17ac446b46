//! HTTP/2 bodies of many small frames, whose reader has paused.

use std::future::poll_fn;
use std::sync::Arc;

use bytes::Bytes;
use h2::SendStream;
use http::Response;
use tokio::net::TcpStream;
use tokio::sync::Notify;

use crate::support::http2::{Http2, block_on, origin_handling, read_all, to};
use crate::support::*;

/// The tests' own peers must not be the ones that give up.
const UNLIMITED: usize = usize::MAX / 2;

/// A body that starts as a gRPC message does.
fn messages(length: usize) -> Bytes {
    [&[0; 5][..], &noise(length - 5)].concat().into()
}

/// Sends `body` in frames of `size`, and returns once celwall has made room for them all.
async fn send_in_frames(stream: &mut SendStream<Bytes>, body: Bytes, size: usize) -> Result<(), h2::Error> {
    for frame in body.chunks(size) {
        stream.reserve_capacity(frame.len());
        while stream.capacity() < frame.len() {
            poll_fn(|context| stream.poll_capacity(context)).await.expect("the stream was closed")?;
        }
        stream.send_data(body.slice_ref(frame), false)?;
    }
    Ok(())
}

async fn client(celwall: &Celwall) -> Http2 {
    let socket = TcpStream::connect(celwall.address).await.unwrap();
    let (requests, driver) = h2::client::Builder::new().data_frame_budget(UNLIMITED).handshake(socket).await.unwrap();
    tokio::spawn(driver);
    Http2(requests)
}

#[test]
fn a_paused_client_gets_every_message() {
    for (size, length) in [(100, 1_000_000), (5, 400_000)] {
        let sent = Arc::new(Notify::new());
        let origin = origin_handling({
            let sent = sent.clone();
            move |_, mut respond, _| {
                let sent = sent.clone();
                async move {
                    let head = Response::builder().header("content-type", "application/grpc").body(()).unwrap();
                    let mut download = respond.send_response(head, false)?;
                    send_in_frames(&mut download, messages(length), size).await?;
                    sent.notify_one();
                    download.send_trailers([("grpc-status".parse().unwrap(), 0.into())].into_iter().collect())
                }
            }
        });
        let celwall = Celwall::in_front_of(&origin, "");
        block_on(async {
            let client = client(&celwall).await;
            let (response, _) = client.start(to("POST", "/").header("content-type", "application/grpc"), true).await;
            let mut download = response.await.unwrap().into_body();
            sent.notified().await;
            assert!(read_all(&mut download).await.unwrap() == messages(length));
            assert_eq!(download.trailers().await.unwrap().unwrap()["grpc-status"], "0");
        });
    }
}

#[test]
fn a_paused_origin_gets_every_message() {
    let resume = Arc::new(Notify::new());
    let origin = Origin::raw({
        let resume = resume.clone();
        move |tcp| {
            tcp.set_nonblocking(true)?;
            block_on(async {
                let socket = TcpStream::from_std(tcp)?;
                let accepted = h2::server::Builder::new().data_frame_budget(UNLIMITED).handshake(socket).await;
                let mut connection = accepted.map_err(std::io::Error::other)?;
                while let Some(Ok((request, mut respond))) = connection.accept().await {
                    let resume = resume.clone();
                    tokio::spawn(async move {
                        resume.notified().await;
                        let body = read_all(&mut request.into_body()).await?;
                        respond.send_response(Response::new(()), false)?.send_data(Bytes::from(body), true)
                    });
                }
                Ok(())
            })
        }
    });
    let celwall = Celwall::in_front_of(&origin, "");
    block_on(async {
        let client = client(&celwall).await;
        let (response, mut upload) =
            client.start(to("POST", "/").header("content-type", "application/grpc"), false).await;
        send_in_frames(&mut upload, messages(250_000), 5).await.unwrap();
        upload.send_data(Bytes::new(), true).unwrap();
        resume.notify_one();
        assert!(read_all(&mut response.await.unwrap().into_body()).await.unwrap() == messages(250_000));
    });
}

#[test]
fn a_flood_of_empty_frames_closes_the_connection() {
    let (celwall, _origin) = Celwall::start("");
    block_on(async {
        let client = client(&celwall).await;
        let (response, mut upload) = client.start(to("POST", "/"), false).await;
        (0..1000).for_each(|_| drop(upload.send_data(Bytes::new(), false)));
        assert!(response.await.is_err());
    });
}
