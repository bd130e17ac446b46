//! Reads `store:`, which is `embedded` or the Redis that a fleet shares.
//!
//! No message repeats the URL, whose password may have come from the environment.

use percent_encoding::percent_decode_str;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

use super::pem::{self, ClientCertificate};
use crate::document::{Fields, Location, Node, Problem, Problems};
use crate::schema::read::{node, string};
use crate::schema::{Context, Reader, Schema, Section, any_text, section};
use crate::storage::fleet::{Fleet, Sentinels, Servers};
use crate::util::tls::{CaFile, ClientTls};

const DEFAULT_SENTINEL_PORT: u16 = 26379;
const BAD_URL: &str = "write `embedded`, or a URL such as redis://cache:6379 or rediss://:PASSWORD@cache:6380/0";
const BAD_SENTINEL_URL: &str =
    "write a Sentinel URL as redis+sentinel://HOST:PORT,HOST:PORT/NAME, with the master's name";
const HOW_TO_ENCODE: &str = "in a URL's password write @ as %40, / as %2F, # as %23, ? as %3F and % as %25; \
    or leave it out of the URL, and write `store: {url: ..., password: ...}`";

section! {
    struct StoreKeys {
        /// A redis://, rediss:// or redis+sentinel:// URL.
        url: Option<Node> = node().map(Some).required(),
        /// What the names of celwall's keys in Redis start with.
        prefix: String = string()
            .ensure(|text| is_prefix(text), "must be a non-empty ASCII string without spaces")
            .default("celwall"),
        /// Overrides the password in the URL.
        password: String = string().or_default(),
        /// The password of the Sentinels.
        sentinel_password: Option<(String, Location)> = string().located(),
        /// CA certificates to trust instead of the system's.
        ca_file: Option<CaFile> = pem::authorities(),
    }
}

fn is_prefix(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic())
}

/// Gives `None` for the embedded store.
pub fn reader() -> Reader<Fleet> {
    let map = StoreKeys::reader_beside(ClientCertificate::keys(), fleet);
    Reader::new(Schema::AnyOf(vec![any_text(), map.schema.clone()]), move |node, cx| match node.as_text() {
        Some("embedded") => None,
        Some(_) => {
            fleet(StoreKeys { url: Some(node.clone()), ..StoreKeys::default() }, &Fields::empty(&node.location), cx)
        }
        None => map.read(node, cx),
    })
}

fn fleet(keys: StoreKeys, fields: &Fields<'_>, cx: &mut Context<'_>) -> Option<Fleet> {
    let client_certificate = ClientCertificate::read(fields, cx).map(|pair| pair.0);
    let problems = &mut *cx.problems;
    let url = keys.url.as_ref()?;
    check_password(url, problems)?;
    let (mut info, mut sentinels) = url.parse(problems, |text| parse_url(text.trim()).map_err(String::from))?;
    if !keys.password.is_empty() {
        let login = info.redis_settings().clone().set_password(keys.password);
        info = info.set_redis_settings(login);
    }
    if let Some((password, location)) = keys.sentinel_password {
        let Some(sentinels) = &mut sentinels else {
            return problems.refuse(&location, "`sentinel_password` needs a redis+sentinel:// URL");
        };
        sentinels.password = Some(password).filter(|password| !password.is_empty());
    }
    let is_tls = matches!(info.addr(), ConnectionAddr::TcpTls { .. });
    if let Some(key) = ["ca_file", "cert_file"].into_iter().find(|key| !is_tls && fields.get(key).is_some()) {
        return problems.refuse(&url.location, format!("`{key}` needs a rediss:// URL"));
    }
    let tls = ClientTls { ca_file: keys.ca_file.as_ref(), client_certificate, ..ClientTls::default() };
    let servers = Servers { info, tls: is_tls.then(|| tls.config().into()), sentinels };
    Some(Fleet::new(servers, keys.prefix))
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
