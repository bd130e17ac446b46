//! `celwall run` opens the listeners and the data directory, and serves a configuration.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use clap::Args;

use super::serve::{ConfigSource, Listeners, Storage, cannot_listen, runtime, serve};
use super::{Failed, FileArgs, load, report};
use crate::config::{Files, Overrides, Settings};
use crate::control::history_at_start;
use crate::document::Problems;
use crate::proxy::{Listener, bind_port};
use crate::signing;
use crate::store::Store;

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
        let (overrides, mut files, mut problems) = (self.file.overrides(), Files::default(), Problems::default());
        let (config, _) = load(&self.file.file, &overrides, &mut files, history_at_start)?;
        config.check_servable(&mut problems);
        report(&problems);
        if problems.errors() > 0 {
            return Err(Failed);
        }
        runtime()?.block_on(async {
            let listeners = open_listeners(&config.settings)?;
            let storage = open_storage(&config.settings.data_dir)?;
            let overrides = Overrides { data_dir_in_use: Some(config.settings.data_dir.clone()), ..overrides };
            serve(config, storage, listeners, Some(ConfigSource { path: self.file.file, overrides, files })).await
        })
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
        admin: bind_port(settings.admin_listen)
            .map_err(cannot_listen(settings.admin_listen, "`admin.listen` or --admin-listen"))?,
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
