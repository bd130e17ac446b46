//! Reads `store:`, which is `embedded` or the Redis that a fleet shares.

use std::path::Path;

use redis::{Client, IntoConnectionInfo, TlsCertificates};

use super::environment::setting;
use super::files::Files;
use crate::document::{Fields, Problems};
use crate::fleet::Fleet;

const DEFAULT_PREFIX: &str = "celwall";

/// Returns `None` for the embedded store.
pub fn read(fields: &Fields<'_>, folder: &Path, files: &mut Files, problems: &mut Problems) -> Option<Fleet> {
    let node = setting(fields, "store", problems).filter(|node| node.as_text() != Some("embedded"))?;
    let section =
        if node.as_text().is_some() { None } else { Some(node.fields(&["url", "prefix", "ca_file"], problems)?) };
    let url = section.as_ref().map_or(Some(&node), |section| section.require("url", problems))?;
    let get = |key| section.as_ref().and_then(|section| section.get(key));
    let prefix = get("prefix").map_or(Some(DEFAULT_PREFIX.into()), |prefix| {
        prefix.parse(problems, |text| match text {
            _ if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(text.to_owned()),
            _ => Err("a prefix is ASCII text without spaces".into()),
        })
    });
    let authorities = get("ca_file")
        .and_then(|name| files.bytes(&folder.join(name.text(problems)?), 1 << 20, Some(&name.location), problems));
    // The message never repeats the URL, whose password may have come from the environment.
    let client = url.parse(problems, |text| {
        let info = text.trim().into_connection_info();
        let info = info
            .map_err(|_| "write `embedded`, or a URL such as redis://cache:6379 or rediss://:PASSWORD@cache:6380/0")?;
        match authorities {
            None => Client::open(info),
            root_cert => Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert }),
        }
        .map_err(|error| format!("cannot use `ca_file`, which needs a rediss:// URL and PEM certificates: {error}"))
    });
    Some(Fleet { client: client?, prefix: prefix? })
}
