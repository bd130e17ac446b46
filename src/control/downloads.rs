//! Downloads remote lists, and refreshes them. A download is used only if the rules compile with it.

mod fetch;
mod parse;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::{info, warn};

use super::reload::NotApplied;
use super::{ConfigWatcher, ControlPlane};
use crate::config::RemoteList;
use fetch::{Download, Failure, fetch};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The wait after one failure, unless the list's `refresh` is shorter. It doubles with each further failure, because
/// publishers ban an address that keeps asking.
const FIRST_RETRY: Duration = Duration::from_secs(60);
/// The same for one of the file's lists that has no copy, since the node is not ready without it.
const FIRST_RETRY_WITHOUT_COPY: Duration = Duration::from_secs(5);
/// The wait grows to this, or to the list's `refresh` if that is longer.
const MAX_RETRY: Duration = Duration::from_secs(2 * 3600);
/// The longest `Retry-After` that is heeded.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(24 * 3600);

/// The background task that downloads each remote list when it is due.
pub struct ListDownloader {
    control: Arc<ControlPlane>,
    watcher: Arc<Mutex<ConfigWatcher>>,
    /// The last attempt for each URL.
    attempts: HashMap<String, Attempt>,
    /// The lists that have a series in the gauge of failures.
    reported: HashSet<String>,
}

struct Attempt {
    at: Instant,
    /// How many in a row have failed.
    failures: u32,
    first_retry: Duration,
    retry_after: Duration,
    /// A download that waits for the configuration to be valid again.
    waiting: Option<Download>,
}

/// How an attempt that did not fail has ended.
enum Update {
    Done,
    /// The download cannot be applied until the configuration is valid again.
    Waiting(Download),
}

impl Attempt {
    fn wait(&self, refresh: Duration) -> Duration {
        let Some(doublings) = self.failures.checked_sub(1) else { return refresh };
        let back_off = refresh.min(self.first_retry) * 2u32.pow(doublings.min(20));
        back_off.min(refresh.max(MAX_RETRY)).max(self.retry_after)
    }
}

impl ListDownloader {
    pub fn new(control: Arc<ControlPlane>, watcher: Arc<Mutex<ConfigWatcher>>) -> Self {
        Self { control, watcher, attempts: HashMap::new(), reported: HashSet::new() }
    }

    /// Runs for ever. `ready` is called once each of the file's lists has a copy, or has been tried.
    pub fn run(mut self, ready: impl FnOnce()) {
        let mut missing = self.control.gateway.config().remote_lists.clone();
        missing.retain(|remote| self.is_missing(remote));
        self.refresh_due(&missing);
        ready();
        loop {
            let (config, verifies) = (self.control.gateway.config(), self.control.gateway.verifies_crawlers());
            let crawlers = config.published_ranges.iter().filter(|_| verifies);
            let in_use = self.control.gateway.published_lists();
            let published = config.published_lists.iter().map(|(remote, _)| remote);
            let published = published.filter(|remote| in_use.contains(&remote.name.as_str()));
            let wanted: Vec<_> = config.remote_lists.iter().chain(crawlers).chain(published).cloned().collect();
            drop(config);
            self.attempts.retain(|url, _| wanted.iter().any(|remote| remote.url == *url));
            self.refresh_due(&wanted);
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// Lists with the same URL share their downloads, and so their failures.
    fn refresh_due(&mut self, lists: &[RemoteList]) {
        let gauge = self.control.gateway.telemetry.metrics.list_failures.clone();
        for gone in self.reported.extract_if(|name| lists.iter().all(|remote| remote.name != *name)) {
            let _ = gauge.remove_label_values(&[gone]);
        }
        for remote in lists {
            if self.is_due(remote) {
                self.refresh(remote);
            }
            let failures = self.attempts.get(&remote.url).map_or(0, |attempt| attempt.failures);
            gauge.with_label_values(&[&remote.name]).set(failures.into());
            self.reported.insert(remote.name.clone());
        }
    }

    fn is_missing(&self, remote: &RemoteList) -> bool {
        self.control.gateway.config().lacks(remote)
    }

    fn is_due(&self, remote: &RemoteList) -> bool {
        match self.attempts.get(&remote.url) {
            Some(attempt) => attempt.waiting.is_some() || attempt.at.elapsed() >= attempt.wait(remote.refresh),
            None => self.is_missing(remote) || remote.age().is_none_or(|age| age >= remote.refresh),
        }
    }

    fn refresh(&mut self, remote: &RemoteList) {
        let last = self.attempts.remove(&remote.url);
        let (failures, waiting) = last.map_or((0, None), |last| (last.failures, last.waiting));
        let outcome = self.update(remote, waiting);

        let (list, downloads) = (remote.name.as_str(), &self.control.gateway.telemetry.metrics.list_downloads);
        let first_retry = if self.is_missing(remote) { FIRST_RETRY_WITHOUT_COPY } else { FIRST_RETRY };
        let mut attempt =
            Attempt { at: Instant::now(), failures, first_retry, retry_after: Duration::ZERO, waiting: None };
        match outcome {
            Ok(Update::Waiting(download)) => attempt.waiting = Some(download),
            Ok(Update::Done) => {
                downloads.with_label_values(&[list, "ok"]).inc();
                attempt.failures = 0;
            }
            Err(Failure { reason, retry_after }) => {
                downloads.with_label_values(&[list, "failed"]).inc();
                self.control.gateway.status.set_list_empty(list, false);
                attempt.failures = failures.saturating_add(1);
                attempt.retry_after = retry_after.unwrap_or_default().min(MAX_RETRY_AFTER);
                let effect = match remote.age() {
                    Some(_) => "the last good copy stays in effect",
                    None => "the list is empty until a download succeeds",
                };
                let seconds = attempt.wait(remote.refresh).as_secs();
                warn!(list, error = reason, "the list download failed and will be retried in {seconds} s; {effect}");
            }
        }
        self.attempts.insert(remote.url.clone(), attempt);
    }

    /// Applies the download that is `waiting`, or else a new one.
    fn update(&self, remote: &RemoteList, waiting: Option<Download>) -> Result<Update, Failure> {
        let download = if waiting.is_some() { waiting } else { fetch(remote)? };
        let Some(download) = download else {
            remote.mark_current().map_err(|error| format!("cannot update the saved copy of the list: {error}"))?;
            return Ok(Update::Done);
        };
        // An empty download never replaces a copy. With no copy to lose, it is what the publisher has for now.
        if download.list.entries.is_empty() {
            if !self.is_missing(remote) {
                return Err(parse::NO_ENTRIES.to_owned().into());
            }
            warn!(list = remote.name, "{}", parse::NO_ENTRIES);
            self.control.gateway.status.set_list_empty(&remote.name, true);
            return Ok(Update::Done);
        }
        let mut watcher = self.watcher.lock();
        match watcher.apply_download(remote, &download.list.entries, &download.validators) {
            Ok(true) => info!(list = remote.name, "downloaded {} entries", download.list.entries.lines().count()),
            Ok(false) => {}
            Err(NotApplied::ConfigUnusable) => return Ok(Update::Waiting(download)),
            Err(NotApplied::BreaksRules(reason)) => {
                let cause = download.list.non_address.map(|bad| format!("; {bad}")).unwrap_or_default();
                return Err(format!("{reason}{cause}").into());
            }
        }
        Ok(Update::Done)
    }
}
