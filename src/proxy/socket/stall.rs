//! A timeout on how long a socket's reads, or its writes, make no progress.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

use crate::util::time::MAX_DURATION;

/// Whether an error comes from a `StallTimer`. The kernel gives the same kind when it gives up on a connection.
pub fn is_stall(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::TimedOut && error.raw_os_error().is_none()
}

/// Runs from when an operation first has to wait until one succeeds.
#[derive(Debug, Default)]
pub struct StallTimer {
    timeout: Option<Duration>,
    /// It is kept between waits, because moving a timer forward is much cheaper than making a new one.
    sleep: Option<Pin<Box<Sleep>>>,
    is_running: bool,
}

impl StallTimer {
    /// Applies from the next wait on. `None` waits for ever.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        (self.timeout, self.is_running) = (timeout, false);
    }

    /// Passes on the result of one attempt, or an error of the kind `TimedOut` if the attempts have waited too long.
    pub fn limit<T>(&mut self, attempt: Poll<io::Result<T>>, context: &mut Context<'_>) -> Poll<io::Result<T>> {
        let was_running = std::mem::replace(&mut self.is_running, attempt.is_pending());
        let Some(timeout) = self.timeout.filter(|_| self.is_running) else { return attempt };
        let sleep = self.sleep.get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)));
        if !was_running {
            sleep.as_mut().reset(Instant::now() + timeout.min(MAX_DURATION));
        }
        sleep.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}
