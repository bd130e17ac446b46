//! Reads `store:`, which is `embedded` or the Redis that a fleet shares.
//!
//! No message repeats the URL, whose password may have come from the environment.

use std::path::Path;

use percent_encoding::percent_decode_str;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

use super::environment::setting;
use super::files::Files;
use super::pem;
use crate::document::{Fields, Node, Problem, Problems};
use crate::storage::fleet::{Fleet, Sentinels, Servers};
use crate::util::tls::ClientTls;

const KEYS: [&str; 7] = ["url", "prefix", "password", "sentinel_password", "ca_file", "cert_file", "key_file"];
const DEFAULT_PREFIX: &str = "celwall";
const DEFAULT_SENTINEL_PORT: u16 = 26379;
const BAD_URL: &str = "write `embedded`, or a URL such as redis://cache:6379 or rediss://:PASSWORD@cache:6380/0";
const BAD_SENTINEL_URL: &str =
    "write a Sentinel URL as redis+sentinel://HOST:PORT,HOST:PORT/NAME, with the master's name";
const HOW_TO_ENCODE: &str = "in a URL's password write @ as %40, / as %2F, # as %23, ? as %3F and % as %25; \
    or leave it out of the URL, and write `store: {url: ..., password: ...}`";

/// Returns `None` for the embedded store.
pub fn read(fields: &Fields<'_>, folder: &Path, files: &mut Files, problems: &mut Problems) -> Option<Fleet> {
    let node = setting(fields, "store", problems).filter(|node| node.as_text() != Some("embedded"))?;
    let section = if node.as_text().is_some() { None } else { Some(node.fields(&KEYS, problems)?) };
    let url = section.as_ref().map_or(Some(&node), |section| section.require("url", problems))?;
    let get = |key| section.as_ref().and_then(|section| section.get(key));
    let prefix = get("prefix").map_or(Some(DEFAULT_PREFIX.into()), |prefix| {
        prefix.parse(problems, |text| match text {
            _ if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(text.to_owned()),
            _ => Err("`prefix` must be a non-empty ASCII string without spaces".into()),
        })
    });
    let [password, sentinel_password] = ["password", "sentinel_password"]
        .map(|key| get(key).and_then(|password| password.text(problems)).filter(|text| !text.is_empty()));
    let ca_file = section.as_ref().and_then(|section| pem::authorities(section, folder, files, problems));
    let client_certificate = section
        .as_ref()
        .filter(|_| get("cert_file").is_some())
        .and_then(|section| Some(pem::key_pair(section, ["cert_file", "key_file"], folder, files, problems)?.0));
    if let (None, Some(key)) = (get("cert_file"), get("key_file")) {
        return problems.refuse(&key.location, "`key_file` needs a `cert_file`");
    }

    check_password(url, problems)?;
    let (mut info, mut sentinels) = url.parse(problems, |text| parse_url(text.trim()).map_err(String::from))?;
    if let Some(password) = password {
        let login = info.redis_settings().clone().set_password(password);
        info = info.set_redis_settings(login);
    }
    match (&mut sentinels, get("sentinel_password")) {
        (Some(sentinels), _) => sentinels.password = sentinel_password.map(str::to_owned),
        (None, Some(key)) => {
            return problems.refuse(&key.location, "`sentinel_password` needs a redis+sentinel:// URL");
        }
        (None, None) => {}
    }
    let is_tls = matches!(info.addr(), ConnectionAddr::TcpTls { .. });
    if let Some(key) = ["ca_file", "cert_file"].into_iter().find(|key| !is_tls && get(key).is_some()) {
        return problems.refuse(&url.location, format!("`{key}` needs a rediss:// URL"));
    }
    let tls = ClientTls { ca_file: ca_file.as_ref(), client_certificate, ..ClientTls::default() };
    let servers = Servers { info, tls: is_tls.then(|| tls.config().into()), sentinels };
    Some(Fleet::new(servers, prefix?))
}

/// Some characters end a URL's password early, and the rest of it would then be taken for the host.
fn check_password(url: &Node, problems: &mut Problems) -> Option<()> {
    let after_scheme = url.text(problems)?.split_once("://").filter(|(scheme, _)| !scheme.ends_with("unix"));
    let Some((login, _)) = after_scheme.and_then(|(_, rest)| rest.rsplit_once('@')) else { return Some(()) };
    if login.contains(['/', '?', '#']) || percent_decode_str(login).decode_utf8().is_err() {
        let problem = Problem::error("the password has a character that must be percent-encoded in a URL");
        problems.add(problem.at(&url.location).help(HOW_TO_ENCODE));
        return None;
    }
    if login.contains('@') {
        let problem = Problem::warning(
            "the URL has more than one @, so everything before the last one is read as the user name and password",
        );
        problems.add(problem.at(&url.location).help(HOW_TO_ENCODE));
    }
    Some(())
}

/// Reads a Redis URL, or `redis+sentinel://[LOGIN@]HOST[:PORT][,HOST[:PORT]]/NAME[/DATABASE]`.
fn parse_url(text: &str) -> Result<(ConnectionInfo, Option<Sentinels>), &'static str> {
    let Some((scheme, rest)) = text.split_once("+sentinel://") else {
        return Ok((text.into_connection_info().map_err(|_| BAD_URL)?, None));
    };
    let (login, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
    let (hosts, path) = rest.split_once('/').ok_or(BAD_SENTINEL_URL)?;
    let (master_name, database) = path.split_once('/').unwrap_or((path, ""));
    if master_name.is_empty() || master_name.contains(['?', '#']) {
        return Err(BAD_SENTINEL_URL);
    }
    let infos = hosts.split(',').map(str::trim).map(|host| {
        let has_port = host.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
        let port = if has_port { String::new() } else { format!(":{DEFAULT_SENTINEL_PORT}") };
        format!("{scheme}://{login}{host}{port}/{database}").into_connection_info().map_err(|_| BAD_SENTINEL_URL)
    });
    let infos = infos.collect::<Result<Vec<_>, _>>()?;
    let addresses = infos.iter().map(|info| match info.addr() {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => Ok((host.clone(), *port)),
        _ => Err(BAD_SENTINEL_URL),
    });
    let (addresses, master_name) = (addresses.collect::<Result<_, _>>()?, master_name.to_owned());
    Ok((infos[0].clone(), Some(Sentinels { addresses, master_name, password: None, turn: 0.into() })))
}
