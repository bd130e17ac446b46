//! The signals that a serving process answers. SIGHUP, SIGUSR1 and SIGQUIT mean what they mean to nginx.

use std::io;
use std::sync::{Arc, mpsc};

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::warn;

use crate::proxy::Gateway;

/// SIGTERM, SIGINT and SIGQUIT, each of which asks for a graceful stop.
pub struct StopSignals([Signal; 3]);

/// SIGHUP, SIGUSR1 and SIGUSR2. Without a handler each would kill the process.
pub struct ControlSignals([Signal; 3]);

pub struct Signals {
    pub stop: StopSignals,
    pub control: ControlSignals,
}

/// Installs the handlers, which a server does first of all. A signal that comes before anything waits for it is kept.
pub fn install() -> io::Result<Signals> {
    // A write past the limit on a file's size must fail as on a full disk, and not kill the process. Tokio never
    // removes a handler.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    let stop = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::quit())?];
    let control =
        [signal(SignalKind::hangup())?, signal(SignalKind::user_defined1())?, signal(SignalKind::user_defined2())?];
    Ok(Signals { stop: StopSignals(stop), control: ControlSignals(control) })
}

impl StopSignals {
    /// Waits for `work`, but gives it up if a signal comes first.
    pub async fn or<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            output = work => Some(output),
            () = self.next() => None,
        }
    }

    pub async fn next(&mut self) {
        let [terminate, interrupt, quit] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = quit.recv() => {}
        }
    }
}

impl ControlSignals {
    /// Runs for ever.
    pub async fn answer(self, request_reload: mpsc::Sender<()>, gateway: Arc<Gateway>) {
        let [mut hangup, mut user1, mut user2] = self.0;
        loop {
            tokio::select! {
                _ = hangup.recv() => {
                    let _ = request_reload.send(());
                }
                _ = user1.recv() => {
                    let gateway = gateway.clone();
                    let _ = tokio::task::spawn_blocking(move || gateway.telemetry.reopen_access_log()).await;
                }
                _ = user2.recv() => warn!("SIGUSR2 does nothing; to upgrade celwall, restart it"),
            }
        }
    }
}
