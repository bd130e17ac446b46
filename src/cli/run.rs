//! `celwall run` opens the listeners and the data directory, and serves a configuration.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use clap::Args;
use tokio::sync::oneshot;

use super::serve::{ConfigSource, Listeners, Storage, cannot_listen, cannot_start, runtime, serve, spawn_thread};
use super::{Failed, FileArgs, load, report, signals};
use crate::config::{Config, Files, Overrides, Settings};
use crate::control::history_at_start;
use crate::document::Problems;
use crate::proxy::{Listener, bind_port};
use crate::storage::store::Store;
use crate::util::signing;

/// The arguments of `celwall run`.
#[derive(Args)]
#[command(after_help = "Changes to the configuration file are reloaded automatically, and on SIGHUP.

Examples:
  celwall run celwall.yaml
  celwall run celwall.yaml --origin http://127.0.0.1:3000 --listen 0.0.0.0:8080")]
pub struct Run {
    #[command(flatten)]
    file: FileArgs,
}

impl Run {
    pub(super) fn execute(self) -> Result<(), Failed> {
        runtime()?.block_on(async {
            let mut signals = signals::install().map_err(cannot_start)?;
            // Loading can take long, and has a thread of its own so that a signal can end it.
            let (sender, loaded) = oneshot::channel();
            spawn_thread("loader", move || _ = sender.send(self.load()))?;
            let Some(loaded) = signals.stop.or(loaded).await else { return Ok(()) };
            let (config, source) = loaded.map_err(|_| Failed)??;
            let listeners = open_listeners(&config.settings)?;
            let storage = open_storage(&config.settings.data_dir)?;
            serve(config, storage, listeners, Some(source), signals).await
        })
    }

    fn load(self) -> Result<(Config, ConfigSource), Failed> {
        let overrides = self.file.overrides();
        let mut files = Files::default();
        let (config, _) = load(&self.file.file, &overrides, &mut files, history_at_start)?;
        let mut problems = Problems::default();
        config.check_servable(&mut problems);
        report(&problems);
        if problems.errors() > 0 {
            return Err(Failed);
        }
        let overrides = Overrides { data_dir_in_use: Some(config.settings.data_dir.clone()), ..overrides };
        Ok((config, ConfigSource { path: self.file.file, overrides, files }))
    }
}

fn open_listeners(settings: &Settings) -> Result<Listeners, String> {
    let groups = [(&settings.listen[..], false, "`listen` or --listen"), (settings.tls_listen(), true, "`tls.listen`")];
    let proxy = groups.into_iter().flat_map(|(addresses, is_tls, setting)| {
        addresses
            .iter()
            .map(move |address| Listener::bind(address, addresses, is_tls).map_err(cannot_listen(address, setting)))
    });
    Ok(Listeners {
        proxy: proxy.collect::<Result<_, _>>()?,
        admin: bind_port(settings.admin.listen)
            .map_err(cannot_listen(settings.admin.listen, "`admin.listen` or --admin-listen"))?,
    })
}

fn open_storage(data_dir: &Path) -> Result<Storage, String> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(data_dir);
    created.map_err(|error| {
        format!(
            "cannot create the data directory {}: {error}; choose another with `data_dir` or --data-dir",
            data_dir.display()
        )
    })?;
    let store = Store::open(data_dir)?;
    let path = data_dir.join("admin.token");
    let token = signing::read_or_create_secret(&path, || signing::generate_token() + "\n");
    let admin_token = token.map_err(|error| format!("cannot use {}: {error}", path.display()))?.trim().to_owned();
    if admin_token.is_empty() {
        return Err(format!("{} is empty; delete it, and celwall will generate a new token", path.display()));
    }
    Ok(Storage { store, signing_key: signing::read_or_create_key(data_dir)?, admin_token })
}
