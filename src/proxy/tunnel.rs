//! An upgraded connection, such as a WebSocket. Each direction flows by itself, since either end may write a large
//! message before it reads again.

mod websocket;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::BytesMut;
use pingora::protocols::Stream;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;

use super::shutdown;
use super::slots::Slot;
use websocket::Frames;

/// How long a tunnel has to close in good order when the server stops.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
const CHUNK_SIZE: usize = 16 << 10;

/// The origin's end of an upgraded connection, waiting to be joined to the client's.
pub struct Tunnel {
    pub origin: Stream,
    /// How long both directions may be silent.
    pub idle_timeout: Duration,
    pub is_websocket: bool,
    pub _slot: Option<Slot>,
}

async fn forward(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8], has_moved: &AtomicBool) -> io::Result<()> {
    to.write_all(bytes).await?;
    has_moved.store(true, Relaxed);
    to.flush().await
}

async fn copy_to_origin(
    mut client: impl AsyncRead + Unpin,
    mut origin: impl AsyncWrite + Unpin,
    has_moved: &AtomicBool,
) -> io::Result<()> {
    let mut chunk = BytesMut::with_capacity(CHUNK_SIZE);
    while client.read_buf(&mut chunk).await? > 0 {
        forward(&mut origin, &chunk, has_moved).await?;
        chunk.clear();
    }
    origin.shutdown().await
}

/// Copies until the origin closes or the server stops. A WebSocket then gets the rest of its frame and a Close frame.
/// The client's answer to that reaches the origin, so both ends see a clean close.
async fn copy_to_client(
    mut origin: impl AsyncRead + Unpin,
    mut client: impl AsyncWrite + Unpin,
    has_moved: &AtomicBool,
    mut frames: Option<Frames>,
    stopping: &mut watch::Receiver<bool>,
) -> io::Result<()> {
    let has_stop_begun = stopping.clone();
    let mut stopped = std::pin::pin!(shutdown::begun(stopping));
    let (mut chunk, mut is_stopping) = (BytesMut::with_capacity(CHUNK_SIZE), false);
    while !is_stopping || frames.as_ref().is_some_and(|frames| !frames.is_between_frames()) {
        chunk.clear();
        tokio::select! {
            biased;
            () = &mut stopped, if !is_stopping => is_stopping = true,
            read = origin.read_buf(&mut chunk) => {
                if read? == 0 {
                    return client.shutdown().await;
                }
                // Tasks are woken one after another, so the data can overtake the notice.
                is_stopping |= *has_stop_begun.borrow();
                let length = frames.as_mut().map_or(chunk.len(), |frames| frames.advance(&chunk, is_stopping));
                forward(&mut client, &chunk[..length], has_moved).await?;
            }
        }
    }
    if let Some(frames) = frames {
        forward(&mut client, frames.close_frame(), has_moved).await?;
        tokio::io::copy(&mut origin, &mut tokio::io::sink()).await?;
    }
    client.shutdown().await
}

/// Ends after a whole period in which nothing moved.
async fn silence(period: Duration, has_moved: &AtomicBool) {
    while has_moved.swap(false, Relaxed) {
        tokio::time::sleep(period).await;
    }
}

impl Tunnel {
    /// Copies both ways until the tunnel ends, or until just after the server has begun to stop.
    pub async fn run(self, client: Stream, stall_timeout: Duration, stopping: watch::Receiver<bool>) {
        tokio::select! {
            () = self.copy(client, stall_timeout, stopping.clone()) => {}
            () = shutdown::deadline(stopping, CLOSE_TIMEOUT) => {}
        }
    }

    /// Once one end has closed, the other may finish, with pauses of up to `stall_timeout`.
    async fn copy(self, client: Stream, stall_timeout: Duration, mut stopping: watch::Receiver<bool>) {
        let frames = self.is_websocket.then(Frames::default);
        let ((from_client, to_client), (from_origin, to_origin)) =
            (tokio::io::split(client), tokio::io::split(self.origin));
        let has_moved = &AtomicBool::new(true);
        let mut up = std::pin::pin!(copy_to_origin(from_client, to_origin, has_moved));
        let mut down = std::pin::pin!(copy_to_client(from_origin, to_client, has_moved, frames, &mut stopping));
        // An origin that has stopped reading may still have something to send.
        let is_down_left = tokio::select! {
            _ = &mut up => true,
            closed = &mut down => if closed.is_ok() { false } else { return },
            () = silence(self.idle_timeout, has_moved) => return,
        };
        has_moved.store(true, Relaxed);
        tokio::select! {
            _ = down, if is_down_left => {}
            _ = up, if !is_down_left => {}
            () = silence(stall_timeout, has_moved) => {}
        }
    }
}
