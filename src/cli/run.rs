//! `celwall run`

use std::fs::DirBuilder;
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::time::Duration;

use clap::Args;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use super::{Failed, FileArgs, counted, load};
use crate::admin;
use crate::config::Config;
use crate::proxy::{self, Gateway, Server};
use crate::signing::Signer;
use crate::telemetry::Telemetry;

/// How long requests in flight may take to end once we are told to stop.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(25);

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    file: FileArgs,
}

impl Run {
    pub(super) fn execute(self) -> Result<(), Failed> {
        let (config, _) = load(&self.file.file, &self.file.overrides())?;
        if let Some(domain) = config.domains.iter().find(|domain| domain.origins.is_empty()) {
            let whose = if config.domains.len() > 1 { format!(" for {}", domain.names[0]) } else { String::new() };
            return Err(format!(
                "there is no origin{whose}; set `origin:` in the file, or pass --origin or CELWALL_ORIGIN"
            )
            .into());
        }
        let data_dir = &config.settings.data_dir;
        let created = DirBuilder::new().recursive(true).mode(0o700).create(data_dir);
        created.map_err(|error| {
            format!(
                "cannot create the data directory {}: {error}; set `data_dir` or CELWALL_DATA_DIR",
                data_dir.display()
            )
        })?;
        let signer = Signer::open(data_dir)?;
        runtime()?.block_on(async {
            let ports = Ports::bind(&config)?;
            serve(config, signer, ports).await
        })
    }
}

pub(super) fn runtime() -> Result<Runtime, String> {
    Builder::new_current_thread().enable_all().build().map_err(|error| format!("cannot start: {error}"))
}

pub(super) struct Ports {
    pub proxy: Vec<TcpListener>,
    pub admin: TcpListener,
}

impl Ports {
    fn bind(config: &Config) -> Result<Self, String> {
        let settings = &config.settings;
        Ok(Self {
            proxy: settings
                .listen
                .iter()
                .map(|address| bind(*address, &settings.listen, "`listen` or --listen"))
                .collect::<Result<_, _>>()?,
            admin: bind(settings.admin_listen, &[], "`admin.listen` or CELWALL_ADMIN_LISTEN")?,
        })
    }
}

pub(super) fn bind(address: SocketAddr, others: &[SocketAddr], setting: &str) -> Result<TcpListener, String> {
    proxy::bind(address, others)
        .map_err(|error| format!("cannot listen on {address}: {error}; choose another address with {setting}"))
}

pub(super) fn url_of(listener: &TcpListener) -> String {
    listener.local_addr().map_or_else(|error| error.to_string(), |address| format!("http://{address}"))
}

/// Serves until the process is told to stop.
pub(super) async fn serve(config: Config, signer: Signer, ports: Ports) -> Result<(), Failed> {
    let cannot_start = |error: io::Error| format!("cannot start: {error}");
    let mut terminate = signal(SignalKind::terminate()).map_err(cannot_start)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(cannot_start)?;
    let mut told_to_stop = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };

    let telemetry = Telemetry::start();
    for domain in &config.domains {
        let origins: Vec<_> = domain.origins.iter().map(ToString::to_string).collect();
        let rules = counted(domain.rules.iter().filter(|rule| rule.enabled).count(), "rule");
        info!("{} goes to {} behind {rules} ({})", domain.names.join(", "), origins.join(", "), domain.status.name());
    }
    let threads = config.settings.threads;
    let gateway = Gateway::new(config, signer, telemetry);
    let addresses: Vec<_> = ports.proxy.iter().map(url_of).collect();
    let server = Server::start(&gateway, ports.proxy, threads).map_err(cannot_start)?;
    info!("admin port on {}", url_of(&ports.admin));
    tokio::spawn(axum::serve(ports.admin, admin::routes(gateway.clone())).into_future());
    info!("listening on {}", addresses.join(" "));

    told_to_stop().await;
    info!("stopping once the requests in flight have ended");
    tokio::select! {
        () = server.drain() => {}
        () = told_to_stop() => {}
        () = tokio::time::sleep(DRAIN_TIMEOUT) => warn!("closing the connections that are still open"),
    }
    gateway.telemetry.flush();
    Ok(())
}
