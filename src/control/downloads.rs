//! Downloads remote lists, and refreshes them. A download is used only if the rules compile with it.

mod parse;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::{ConfigWatcher, ControlPlane};
use crate::config::{MAX_LIST_SIZE, RemoteList};
use parse::parse_list;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_secs(60);

/// The background task that downloads each remote list when it is due.
pub struct ListDownloader {
    control: Arc<ControlPlane>,
    watcher: Arc<Mutex<ConfigWatcher>>,
    /// When each URL was last tried, and whether that worked.
    attempts: HashMap<String, (Instant, bool)>,
}

impl ListDownloader {
    pub fn new(control: Arc<ControlPlane>, watcher: Arc<Mutex<ConfigWatcher>>) -> Self {
        Self { control, watcher, attempts: HashMap::new() }
    }

    /// Runs for ever. `ready` is called once each of the file's lists has a copy, or has been tried.
    pub fn run(mut self, ready: impl FnOnce()) {
        let config = self.control.gateway.config();
        config.remote_lists.iter().filter(|remote| remote.age().is_none()).for_each(|remote| self.refresh(remote));
        drop(config);
        ready();
        loop {
            let (config, verifies) = (self.control.gateway.config(), self.control.gateway.verifies_crawlers());
            let wanted = || config.remote_lists.iter().chain(config.published_ranges.iter().filter(|_| verifies));
            self.attempts.retain(|url, _| wanted().any(|remote| remote.url == *url));
            let due: Vec<_> = wanted().filter(|remote| self.is_due(remote)).cloned().collect();
            drop(config);
            due.iter().for_each(|remote| self.refresh(remote));
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    fn is_due(&self, remote: &RemoteList) -> bool {
        match self.attempts.get(&remote.url) {
            Some((at, true)) => at.elapsed() >= remote.refresh,
            Some((at, false)) => at.elapsed() >= remote.refresh.min(RETRY_INTERVAL),
            None => remote.age().is_none_or(|age| age >= remote.refresh),
        }
    }

    fn refresh(&mut self, remote: &RemoteList) {
        let list = remote.name.as_str();
        let outcome = download(remote).and_then(|entries| {
            let mut watcher = self.watcher.lock().unwrap_or_else(PoisonError::into_inner);
            if watcher.apply_download(remote, &entries)? {
                info!(list, "downloaded {} entries", entries.lines().count());
            }
            Ok(())
        });
        match &outcome {
            Err(error) if remote.age().is_some() => {
                warn!(list, error, "the download failed; the last good copy stays in force")
            }
            Err(error) => warn!(list, error, "the download failed; the list is empty until one works"),
            Ok(()) => {}
        }
        let downloads = &self.control.gateway.telemetry.metrics.list_downloads;
        downloads.with_label_values(&[list, if outcome.is_ok() { "ok" } else { "failed" }]).inc();
        self.attempts.insert(remote.url.clone(), (Instant::now(), outcome.is_ok()));
    }
}

/// Fetches a list, and gives its entries, one on each line.
fn download(remote: &RemoteList) -> Result<String, String> {
    let request = ureq::get(&remote.url).header("User-Agent", concat!("celwall/", env!("CARGO_PKG_VERSION")));
    let request = request.config().timeout_connect(Some(CONNECT_TIMEOUT)).timeout_global(Some(TIMEOUT)).build();
    let text = request.call().and_then(|mut reply| reply.body_mut().with_config().limit(MAX_LIST_SIZE).read_to_vec());
    let text = text.map_err(|error| error.to_string().replace(&remote.url, "the URL"))?;
    parse_list(&remote.name, &String::from_utf8_lossy(&text))
}
