//! Picks up changes to the configuration's files.
//!
//! It polls. Change notifications do not cross every bind mount or network file
//! system, and they follow a file and not its name when a symlink is swapped.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::{error, info, warn};

use super::{ControlPlane, LiveConfig, MAX_ATTEMPTS};
use crate::config::{Config, Files, Overrides, RemoteList, Validators};
use crate::document::{Problem, Problems};
use crate::expr::List;
use crate::telemetry::node_status::Fault;
use crate::telemetry::{LogThrottle, colours_stderr};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long the files must stay as they are, so that a write in several steps is seen whole.
const DEBOUNCE: Duration = Duration::from_millis(700);
const SAVE_RETRY: Duration = Duration::from_secs(2);

/// Why a downloaded list was not put in force.
pub enum NotApplied {
    /// The configuration is being edited, or has an error. The list is not at fault.
    ConfigUnusable,
    BreaksRules(String),
}

/// Reloads the configuration when its files change, on SIGHUP, and when a list has been downloaded.
pub struct ConfigWatcher {
    control: Arc<ControlPlane>,
    path: PathBuf,
    overrides: Overrides,
    /// The files as they were when they were last read, whether or not they were valid.
    files: Files,
    /// What is needed to save each of the downloads in `overrides`, by URL.
    unsaved: BTreeMap<String, (RemoteList, Validators)>,
    last_save: Instant,
}

impl ConfigWatcher {
    pub fn new(control: Arc<ControlPlane>, path: PathBuf, overrides: Overrides, files: Files) -> Self {
        Self { control, path, overrides, files, unsaved: BTreeMap::new(), last_save: Instant::now() }
    }

    /// Reloads when a file changes and on each of `reload_requests`, until their sender is dropped.
    pub fn run(shared: &Mutex<Self>, reload_requests: &Receiver<()>) {
        let lock = || shared.lock();
        let at_start = lock().control.gateway.config().settings.restart_only();
        let mut changing: Option<(Files, Instant)> = None;
        loop {
            let is_requested = match reload_requests.recv_timeout(POLL_INTERVAL) {
                Ok(()) => true,
                Err(RecvTimeoutError::Timeout) => false,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            let mut watcher = lock();
            let now = watcher.files.current();
            if changing.as_ref().is_none_or(|(seen, _)| *seen != now) {
                changing = (now != watcher.files).then(|| (now, Instant::now()));
            }
            if is_requested || changing.as_ref().is_some_and(|(_, since)| since.elapsed() >= DEBOUNCE) {
                changing = None;
                watcher.reload(is_requested, &at_start);
            } else if changing.is_none() {
                watcher.reload_if_due(&at_start);
            }
            if !watcher.unsaved.is_empty() && watcher.last_save.elapsed() >= SAVE_RETRY {
                watcher.save_downloads();
            }
            if is_requested {
                watcher.control.gateway.certificates.acme.request_retry();
            }
        }
    }

    /// Reloads if the fleet has been found to have other ids for the domains.
    pub fn reload_if_due(&mut self, at_start: &[(&str, String)]) {
        if self.control.is_reload_due.swap(false, SeqCst) {
            self.reload(false, at_start);
            // The rule sync would get to this too, but until then the domains would lack the fleet's rules.
            let _ = self.control.lock().catch_up();
        }
    }

    fn load(&self, overrides: &Overrides, files: &mut Files, problems: &mut Problems) -> Option<Config> {
        Config::load(&self.path, overrides, files, |_, problems| self.control.history(problems), problems)
    }

    /// Applies a downloaded list and saves it, unless the rules do not compile with it. It gives whether the list
    /// changed.
    pub fn apply_download(
        &mut self,
        remote: &RemoteList,
        entries: &str,
        validators: &Validators,
    ) -> Result<bool, NotApplied> {
        let running = self.control.gateway.config();
        let same = running.lists.get(&remote.name).filter(|list| list.entries().eq(entries.lines()));
        let is_changed = same.is_none();
        let list = same.cloned().unwrap_or_else(|| List::new(entries.lines()).into());
        if is_changed {
            if self.files.has_changed() || !self.control.gateway.status.is_config_valid() {
                return Err(NotApplied::ConfigUnusable);
            }
            let mut overrides = self.overrides.clone();
            overrides.downloads.insert(remote.url.clone(), list.clone());
            let (mut files, mut problems) = (Files::default(), Problems::default());
            let config = self.load(&overrides, &mut files, &mut problems);
            if files.has_changed() || self.files.has_changed() {
                return Err(NotApplied::ConfigUnusable);
            }
            let applied = config.and_then(|config| self.control.lock().apply(Arc::new(config), &mut problems));
            applied.ok_or_else(|| match problems.iter_errors().next() {
                Some(problem) => NotApplied::BreaksRules(problem.message.clone()),
                None => NotApplied::ConfigUnusable,
            })?;
        }
        self.overrides.downloads.insert(remote.url.clone(), list);
        self.unsaved.insert(remote.url.clone(), (remote.clone(), validators.clone()));
        self.save_downloads();
        Ok(is_changed)
    }

    fn save_downloads(&mut self) {
        static FAILURES: LogThrottle = LogThrottle::new();
        let mut failure = None;
        self.unsaved.retain(|url, (remote, validators)| {
            match self.overrides.downloads.get(url).map_or(Ok(()), |list| remote.save(list, validators)) {
                Ok(()) => drop(self.overrides.downloads.remove(url)),
                Err(error) => failure = Some(format!("{}: {error}", remote.name)),
            }
            self.overrides.downloads.contains_key(url)
        });
        if let Some(error) = failure.as_ref().filter(|_| FAILURES.allows()) {
            warn!(error, "{}; it is in effect, and celwall keeps trying", Fault::ListUnsaved.message());
        }
        self.control.gateway.status.report(Fault::ListUnsaved, failure);
        self.last_save = Instant::now();
    }

    fn apply(&self, config: Config, is_requested: bool, problems: &mut Problems) -> Option<Arc<Config>> {
        let mut live_config = self.control.lock();
        config.check_servable(problems);
        if config.settings.tls.is_none() && live_config.config.settings.tls.is_some() {
            problems.add(
                Problem::error("a reload cannot remove `tls`, because the HTTPS port is open")
                    .help("restart celwall to close it"),
            );
        }
        if !is_requested {
            check_nothing_vanished(&live_config.config, &config, problems);
        }
        let config = Arc::new(config);
        live_config.apply(config.clone(), problems).map(|()| config)
    }

    fn reload(&mut self, is_requested: bool, at_start: &[(&str, String)]) {
        let mut problems = Problems::default();
        let mut applied = None;
        for _ in 0..MAX_ATTEMPTS {
            let mut files = Files::default();
            problems = Problems::default();
            let config = self.load(&self.overrides, &mut files, &mut problems);
            self.files = files;
            if self.files.has_changed() {
                // A file changed while it was being read. A later poll reloads it once it is stable.
                return;
            }
            applied = config.and_then(|config| self.apply(config, is_requested, &mut problems));
            if applied.is_some() || problems.errors() > 0 {
                break;
            }
        }
        if applied.is_none() && problems.errors() == 0 {
            problems.add(
                Problem::error("other nodes keep changing the fleet's domain ids").help("send SIGHUP to try again"),
            );
        }
        let telemetry = &self.control.gateway.telemetry;
        telemetry.write_stderr(&problems.render(colours_stderr()));
        self.control.gateway.status.set_config_valid(applied.is_some());
        telemetry.metrics.reloads.with_label_values(&[if applied.is_some() { "ok" } else { "refused" }]).inc();
        let Some(config) = applied else {
            return error!("{} was not reloaded; the previous configuration stays in effect", self.path.display());
        };
        for ((name, running), (_, written)) in at_start.iter().zip(config.settings.restart_only()) {
            if *running != written {
                warn!("the change to `{name}` needs a restart; until then it stays {running}");
            }
        }
        info!("reloaded {} ({})", self.path.display(), summary(&self.control.lock()));
    }
}

/// The number of rules in effect, and the domains' statuses, which the API may have overridden.
fn summary(live_config: &LiveConfig) -> String {
    let domains = &live_config.config.domains;
    let rules = domains.iter().flat_map(|domain| live_config.rules(domain)).filter(|rule| rule.enabled).count();
    let mut statuses = BTreeMap::<_, usize>::new();
    domains.iter().for_each(|domain| *statuses.entry(live_config.status(domain).name()).or_default() += 1);
    let describe = |(status, count)| if domains.len() > 1 { format!("{count} {status}") } else { String::from(status) };
    let statuses: Vec<_> = statuses.into_iter().map(describe).collect();
    format!("enabled rules: {rules}; status: {}", statuses.join(", "))
}

/// Refuses a reload that empties a domain's rules or a list. A half-written file is often valid, so such a change is
/// more likely unfinished than intended.
fn check_nothing_vanished(old: &Config, new: &Config, problems: &mut Problems) {
    let mut refuse =
        |message: String, remedy: &str| {
            problems.add(Problem::error(message).help(format!(
                "the file may be only partly written; if the change is intended, {remedy} or send SIGHUP"
            )));
        };
    for domain in new.domains.iter().filter(|domain| domain.rules.is_empty() && !domain.has_explicit_empty_rules) {
        let namesake = old.domains.iter().find(|before| before.names[0] == domain.names[0]);
        let before = namesake.or_else(|| old.domains.iter().find(|before| before.id == domain.id));
        if before.is_some_and(|before| !before.rules.is_empty()) {
            refuse(format!("the domain {} would lose all of its rules", domain.names[0]), "write `rules: []`");
        }
    }
    for (name, list) in &new.lists {
        if list.is_from_blank_file && old.lists.get(name).is_some_and(|before| before.entries().next().is_some()) {
            refuse(format!("the list `{name}` would lose all of its entries"), "leave a comment in the list's file");
        }
    }
}
