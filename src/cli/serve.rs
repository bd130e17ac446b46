//! The life of a serving process, which `run` and `demo` share.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;
use std::{io, thread};

use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::{Failed, STACK, counted, report};
use crate::admin;
use crate::config::{Config, Files, Overrides};
use crate::control::{ControlPlane, Downloader, Watcher};
use crate::document::Problems;
use crate::event_store::EventStore;
use crate::fleet::{self, Fleet, Replicator};
use crate::proxy::{self, Gateway, Listener, Server};
use crate::store::Store;
use crate::telemetry::Telemetry;

/// How long start-up waits for the fleet, and for lists that have no copy yet.
const FIRST_CONTACT: Duration = Duration::from_secs(10);

pub struct Ports {
    pub proxy: Vec<Listener>,
    pub admin: TcpListener,
}

/// What is kept in the data directory.
pub struct Data {
    pub store: Store,
    pub signing_key: String,
    pub admin_token: String,
}

/// Where the configuration came from, to watch it.
pub struct Source {
    pub path: PathBuf,
    pub overrides: Overrides,
    pub files: Files,
}

fn cannot_start(error: io::Error) -> String {
    format!("cannot start: {error}")
}

/// The runtime of everything but traffic. Its blocking threads compile the API's rules.
pub fn runtime() -> Result<Runtime, String> {
    Builder::new_current_thread()
        .enable_all()
        .thread_stack_size(STACK)
        .max_blocking_threads(32)
        .build()
        .map_err(cannot_start)
}

pub fn bind(address: SocketAddr, others: &[SocketAddr], setting: &str) -> Result<TcpListener, String> {
    proxy::bind(address, others)
        .map_err(|error| format!("cannot listen on {address}: {error}; choose another address with {setting}"))
}

pub fn url_of(listener: &TcpListener) -> String {
    listener.local_addr().map_or_else(|error| error.to_string(), |address| format!("http://{address}"))
}

fn in_background(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), String> {
    thread::Builder::new().name(name.to_owned()).stack_size(STACK).spawn(work).map(drop).map_err(cannot_start)
}

/// Returns once the fleet's rules are in force, or Redis has failed to answer.
async fn join(fleet: &Fleet, control: &Arc<ControlPlane>) -> Result<(), String> {
    let (gateway, control) = (&control.gateway, control.clone());
    let ((tell, changes), (ready, joined)) = (mpsc::sync_channel(1), oneshot::channel());
    gateway.status.set_redis_up(false);
    let replicator = Replicator::new(fleet.clone(), gateway.state.clone(), gateway.status.clone());
    in_background("fleet-pulse", move || replicator.run(|| _ = tell.try_send(())))?;
    in_background("fleet-rules", move || control.run_rule_sync(&changes, || _ = ready.send(())))?;
    let _ = tokio::time::timeout(FIRST_CONTACT, joined).await;
    Ok(())
}

fn announce(control: &ControlPlane, is_token_in_data_dir: bool) {
    let live_config = control.lock();
    for domain in &live_config.config.domains {
        let origins: Vec<_> = domain.upstream.origins.iter().map(ToString::to_string).collect();
        let rules = counted(live_config.rules(domain).filter(|rule| rule.enabled).count(), "rule");
        info!(
            "{} goes to {} behind {rules} ({})",
            domain.names.join(", "),
            origins.join(", "),
            live_config.status(domain).name()
        );
    }
    let settings = &live_config.config.settings;
    if is_token_in_data_dir && settings.admin_token.is_none() {
        info!("the API's token is in {}", settings.data_dir.join("admin.token").display());
    }
}

/// Serves until the process is told to stop.
pub async fn serve(config: Config, data: Data, ports: Ports, source: Option<Source>) -> Result<(), Failed> {
    let [terminate, interrupt, hangup] = [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()]
        .map(|kind| signal(kind).map_err(cannot_start));
    let (mut terminate, mut interrupt, mut hangup) = (terminate?, interrupt?, hangup?);
    let mut told_to_stop = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };

    let (config, mut problems) = (Arc::new(config), Problems::default());
    let gateway =
        Gateway::new(&config, Telemetry::start(config.settings.access_log.as_ref())?).map_err(cannot_start)?;
    let threads = config.settings.threads;
    let event_store = EventStore::open(source.as_ref().map(|_| config.settings.data_dir.as_path()))?;
    let control = ControlPlane::open(config, data.store, data.signing_key, event_store, gateway.clone(), &mut problems);
    let mut has_begun = control.as_ref().is_some_and(|control| control.begin(&mut problems));
    if let (Some(control), Some(fleet)) = (&control, &gateway.config().settings.fleet) {
        join(fleet, control).await?;
        // The fleet may have mended the rule that was in the way.
        if !has_begun {
            problems = Problems::default();
            has_begun = control.begin(&mut problems);
        }
    }
    report(&problems);
    let control = control.filter(|_| has_begun).ok_or(Failed)?;
    announce(&control, source.is_some());

    let (tidier, saver, scribe) = (gateway.clone(), control.clone(), control.clone());
    in_background("journal", move || scribe.run_event_writer())?;
    in_background("janitor", move || tidier.run_sweeper())?;
    in_background("saver", move || saver.run_penalty_writer())?;
    let (order_reload, orders) = mpsc::channel();
    if let Some(Source { path, overrides, files }) = source {
        let watcher = Arc::new(Mutex::new(Watcher { control: control.clone(), path, overrides, files }));
        let (downloader, (ready, first_copies)) =
            (Downloader::new(control.clone(), watcher.clone()), oneshot::channel());
        in_background("watcher", move || Watcher::run(&watcher, &orders))?;
        in_background("downloader", move || downloader.run(|| _ = ready.send(())))?;
        if tokio::time::timeout(FIRST_CONTACT, first_copies).await.is_err() {
            warn!("serving before every list has been downloaded");
        }
    }
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            let _ = order_reload.send(());
        }
    });

    let addresses: Vec<_> = ports
        .proxy
        .iter()
        .map(|listener| url_of(&listener.socket).replace("http", if listener.is_tls { "https" } else { "http" }))
        .collect();
    let server = Server::start(&gateway, ports.proxy, threads).map_err(cannot_start)?;
    info!("admin port on {}", url_of(&ports.admin));
    tokio::spawn(admin::serve(ports.admin, control.clone(), data.admin_token));
    info!("listening on {}", addresses.join(" "));

    told_to_stop().await;
    info!("stopping once the requests in flight have ended");
    tokio::select! {
        () = server.drain() => {}
        () = told_to_stop() => {}
        () = tokio::time::sleep(gateway.config().settings.limits.drain_timeout) => warn!("closing the connections that are still open"),
    }
    control.save_penalties();
    control.write_events();
    if gateway.config().settings.fleet.is_some() {
        // Time for the last counts and penalties to leave.
        tokio::time::sleep(2 * fleet::SYNC_INTERVAL).await;
    }
    gateway.telemetry.flush();
    Ok(())
}
