//! Shares out the file descriptors for origin connections. HTTP/2 clients can ask for many more than there are.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use pingora::ErrorType;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::abort::Abort;

/// The process's slots, one for each file descriptor that origins may use.
pub struct Slots {
    all: Arc<Semaphore>,
    /// The part of them that a client's connection may take beyond its first. The rest are left for other clients.
    further: Arc<Semaphore>,
}

/// An HTTP/2 connection's right to one slot that is not among the further ones.
#[derive(Default)]
pub struct FirstSlot(OnceLock<Arc<Semaphore>>);

/// The right to use one origin connection. Dropping it lets the next request in.
pub struct Slot {
    _share: Option<OwnedSemaphorePermit>,
    _descriptor: OwnedSemaphorePermit,
}

impl Slots {
    pub fn new(count: usize) -> Self {
        Self { all: Semaphore::new(count).into(), further: Semaphore::new(count - count / 4).into() }
    }

    pub fn free(&self) -> usize {
        self.all.available_permits()
    }

    /// Waits for a slot, in order of arrival. `first` is `None` for HTTP/1, which has one request at a time.
    pub async fn reserve(&self, first: Option<&FirstSlot>, timeout: Duration) -> Result<Slot, Abort> {
        let first = first.map(|first| first.0.get_or_init(|| Semaphore::new(1).into()));
        if let Some(slot) = self.try_reserve(first) {
            return Ok(slot);
        }
        let waited = Box::pin(tokio::time::timeout(timeout, self.wait(first))).await;
        waited.ok().flatten().ok_or_else(|| {
            Abort::upstream(ErrorType::ConnectTimedout, "no file descriptor came free for it; raise `ulimit -n`")
        })
    }

    fn try_reserve(&self, first: Option<&Arc<Semaphore>>) -> Option<Slot> {
        let take = |semaphore: &Arc<Semaphore>| semaphore.clone().try_acquire_owned().ok();
        let share = match first {
            Some(first) => Some(take(first).or_else(|| take(&self.further))?),
            None => None,
        };
        Some(Slot { _share: share, _descriptor: take(&self.all)? })
    }

    async fn wait(&self, first: Option<&Arc<Semaphore>>) -> Option<Slot> {
        let share = match first {
            Some(first) => tokio::select! {
                biased;
                share = first.clone().acquire_owned() => share.ok(),
                share = self.further.clone().acquire_owned() => share.ok(),
            },
            None => None,
        };
        Some(Slot { _share: share, _descriptor: self.all.clone().acquire_owned().await.ok()? })
    }
}
