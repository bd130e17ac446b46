//! Starts the proxy, the admin port and the background threads, and shuts them down. `run` and `demo` share this.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::signals::Signals;
use super::{Failed, STACK_SIZE, pluralise, report};
use crate::config::{Config, Files, Overrides};
use crate::control::{ConfigWatcher, ControlPlane, ListDownloader, store_problem};
use crate::document::Problems;
use crate::proxy::{Gateway, Listener, Server};
use crate::storage::event_store::EventStore;
use crate::storage::fleet::{self, Fleet, Replicator};
use crate::storage::store::Store;
use crate::telemetry::Telemetry;
use crate::telemetry::node_status::Fault;
use crate::{acme, admin};

/// How long start-up waits for the fleet, and for lists that have no copy yet.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

/// The bound sockets of the proxy and of the admin port.
pub struct Listeners {
    pub proxy: Vec<Listener>,
    pub admin: TcpListener,
}

/// The store and the secrets. `run` keeps them in the data directory, and `demo` in memory.
pub struct Storage {
    pub store: Store,
    pub signing_key: String,
    pub admin_token: String,
}

/// Where the configuration was loaded from, so that it can be watched and reloaded.
pub struct ConfigSource {
    pub path: PathBuf,
    pub overrides: Overrides,
    pub files: Files,
}

pub fn cannot_start(error: io::Error) -> String {
    format!("cannot start: {error}")
}

/// Builds the runtime for everything but proxied traffic. Its blocking threads compile the API's rules.
pub fn runtime() -> Result<Runtime, String> {
    Builder::new_current_thread()
        .enable_all()
        .thread_stack_size(STACK_SIZE)
        .max_blocking_threads(32)
        .build()
        .map_err(cannot_start)
}

pub fn cannot_listen(address: impl Display, setting: &str) -> impl FnOnce(io::Error) -> String {
    move |error| format!("cannot listen on {address}: {error}; choose another address with {setting}")
}

pub fn url_of(listener: &TcpListener) -> String {
    listener.local_addr().map_or_else(|error| error.to_string(), |address| format!("http://{address}"))
}

pub fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), String> {
    thread::Builder::new().name(name.to_owned()).stack_size(STACK_SIZE).spawn(work).map(drop).map_err(cannot_start)
}

/// Returns once the fleet's rules are in force, or Redis has failed to answer.
async fn join_fleet(fleet: &Fleet, control: &Arc<ControlPlane>) -> Result<(), String> {
    let (gateway, control) = (&control.gateway, control.clone());
    let ((notify, changes), (ready, joined)) = (mpsc::sync_channel(1), oneshot::channel());
    gateway.status.set_redis_down(Fault::RedisUnreachable, "no answer yet");
    let replicator = Replicator::new(fleet.clone(), gateway.state.clone(), gateway.status.clone());
    spawn_thread("fleet-state", move || replicator.run(|| _ = notify.try_send(())))?;
    let watched = fleet.clone();
    spawn_thread("fleet-sentinels", move || fleet::watch_sentinels(&watched))?;
    spawn_thread("fleet-rules", move || control.run_rule_sync(&changes, || _ = ready.send(())))?;
    let _ = tokio::time::timeout(STARTUP_TIMEOUT, joined).await;
    Ok(())
}

fn log_domains(control: &ControlPlane, is_token_in_data_dir: bool) {
    let live_config = control.lock();
    for domain in &live_config.config.domains {
        let rules = pluralise(live_config.rules(domain).iter().filter(|rule| rule.enabled).count(), "enabled rule");
        let (names, status) = (domain.names.join(", "), live_config.status(domain).name());
        // The route that takes every path comes last.
        for (number, route) in domain.routes.iter().rev().enumerate() {
            let origins = route.upstream.origins.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
            match route.path.as_ref().filter(|_| number > 0) {
                None => info!("proxying {names} to {origins} with {rules} (status: {status})"),
                Some(path) => info!("proxying the route {path} of {} to {origins}", domain.names[0]),
            }
        }
    }
    let settings = &live_config.config.settings;
    if is_token_in_data_dir && settings.admin.token.is_none() {
        info!("the admin token for the console and the API is in {}", settings.data_dir.join("admin.token").display());
    }
}

async fn stop_gracefully(server: &Server, gateway: &Gateway) {
    let limits = gateway.config().settings.limits.clone();
    gateway.status.set_stopping();
    if !limits.shutdown_delay.is_zero() {
        info!(
            "shutting down: reporting not ready, \
             but accepting connections for another {:?} so that load balancers can notice",
            limits.shutdown_delay
        );
        tokio::time::sleep(limits.shutdown_delay).await;
    }
    info!("stopping once the requests in flight have finished");
    if tokio::time::timeout(limits.drain_timeout, server.drain()).await.is_err() {
        warn!("`limits.drain_timeout` has expired; closing the connections that are still open");
    }
}

/// Serves until the process is told to stop.
pub async fn serve(
    config: Config,
    storage: Storage,
    listeners: Listeners,
    source: Option<ConfigSource>,
    Signals { mut stop, control: control_signals }: Signals,
) -> Result<(), Failed> {
    let (config, mut problems) = (Arc::new(config), Problems::default());
    // The demo has no data directory.
    let spool_directory = if source.is_some() { config.settings.data_dir.clone() } else { std::env::temp_dir() };
    let telemetry = Telemetry::start(config.settings.access_log.as_ref())?;
    let gateway = Gateway::new(&config, telemetry, spool_directory).map_err(cannot_start)?;
    let (threads, data_dir, fleet) =
        (config.settings.threads, config.settings.data_dir.clone(), config.settings.fleet.clone());
    let event_store = EventStore::open(source.as_ref().map(|_| data_dir.as_path()))?;
    let control = ControlPlane::open(config, storage.store, storage.signing_key, event_store, gateway.clone())
        .map_err(|error| store_problem(&error).message)?;
    let mut has_started = control.start(&mut problems);
    if let Some(fleet) = &fleet {
        let Some(joined) = stop.or(join_fleet(fleet, &control)).await else {
            gateway.telemetry.flush();
            return Ok(());
        };
        joined?;
        // The fleet may have a fixed version of the stored rule that did not compile.
        if !has_started {
            problems = Problems::default();
            has_started = control.start(&mut problems);
        }
    }
    report(&problems);
    if !has_started {
        return Err(Failed);
    }
    log_domains(&control, source.is_some());

    let (sweeper, state_writer, event_writer) = (gateway.clone(), control.clone(), control.clone());
    spawn_thread("event-writer", move || event_writer.run_event_writer())?;
    spawn_thread("sweeper", move || sweeper.run_sweeper())?;
    // A flood that was going on before a restart is taken up before the first request.
    gateway.check_floods();
    let flood_monitor = gateway.clone();
    spawn_thread("flood-monitor", move || flood_monitor.run_flood_monitor())?;
    spawn_thread("state-writer", move || state_writer.run_state_writer())?;
    let (request_reload, reload_requests) = mpsc::channel();
    if let Some(ConfigSource { path, overrides, files }) = source {
        let mut watcher = ConfigWatcher::new(control.clone(), path, overrides, files);
        watcher.reload_if_due(&gateway.config().settings.restart_only());
        let watcher = Arc::new(Mutex::new(watcher));
        let (downloader, (ready, first_copies)) =
            (ListDownloader::new(control.clone(), watcher.clone()), oneshot::channel());
        spawn_thread("watcher", move || ConfigWatcher::run(&watcher, &reload_requests))?;
        spawn_thread("downloader", move || downloader.run(|| _ = ready.send(())))?;
        let Some(waited) = stop.or(tokio::time::timeout(STARTUP_TIMEOUT, first_copies)).await else {
            gateway.telemetry.flush();
            return Ok(());
        };
        if waited.is_err() {
            warn!("starting to serve although some lists have not been downloaded yet");
        }
    }
    tokio::spawn(control_signals.answer(request_reload, gateway.clone()));

    let certificate_manager =
        acme::Manager::load(gateway.certificates.acme.clone(), data_dir, fleet, gateway.status.clone());
    let addresses: Vec<_> = listeners.proxy.iter().map(ToString::to_string).collect();
    let server = Server::start(&gateway, listeners.proxy, threads).map_err(cannot_start)?;
    spawn_thread("acme", move || certificate_manager.run())?;
    info!("admin port on {}", url_of(&listeners.admin));
    tokio::spawn(admin::serve(listeners.admin, control.clone(), storage.admin_token));
    info!("listening on {}", addresses.join(" "));

    stop.next().await;
    stop.or(stop_gracefully(&server, &gateway)).await;
    control.save_state();
    control.write_events();
    if gateway.state.is_replicated() {
        // This gives the replicator time to send the last counts and penalties.
        tokio::time::sleep(2 * fleet::SYNC_INTERVAL).await;
    }
    gateway.telemetry.flush();
    Ok(())
}
