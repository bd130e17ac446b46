//! `celwall demo` serves the starter rules in front of a built-in site.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};

use axum::Router;
use axum::body::Bytes;
use axum::http::StatusCode;
use axum::response::Html;
use axum::routing::get;
use clap::Args;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::serve::{Listeners, Storage, cannot_listen, cannot_start, runtime, serve, url_of};
use super::{Failed, reporting};
use crate::config::{Config, Overrides, SocketAddress, parse_listen};
use crate::proxy::{Listener, bind_port};
use crate::storage::store::Store;
use crate::util::signing;

const STARTER_CONFIG: &str = include_str!("../../config/celwall.yaml");
const SITE: &str = include_str!("demo.html");

/// The arguments of `celwall demo`.
#[derive(Args)]
pub struct Demo {
    /// The address to listen on [default: 127.0.0.1:8080, or a free port]
    #[arg(long, value_name = "ADDR", env = "CELWALL_LISTEN", value_parser = parse_listen)]
    listen: Option<SocketAddr>,
    /// The address of the admin port [default: 127.0.0.1:9090, or a free port]
    #[arg(long, value_name = "ADDR", env = "CELWALL_ADMIN_LISTEN", value_parser = parse_listen)]
    admin_listen: Option<SocketAddr>,
}

impl Demo {
    pub(super) fn execute(self) -> Result<(), Failed> {
        runtime()?.block_on(async {
            let signals = super::signals::install().map_err(cannot_start)?;
            let listen = |address| Listener::bind(&SocketAddress::Tcp(address), &[], false);
            let proxy = open(listen, self.listen, 8080, "--listen")?;
            let admin = open(bind_port, self.admin_listen, 9090, "--admin-listen")?;
            let site = open(bind_port, None, 0, "--listen")?;
            let overrides = Overrides {
                origins: vec![url_of(&site).parse()?],
                admin_token: super::admin_token(),
                ..Overrides::default()
            };
            tokio::spawn(axum::serve(site, routes()).into_future());

            let config =
                reporting(|problems| Config::embedded("config/celwall.yaml", STARTER_CONFIG, &overrides, problems));
            let config = config.ok_or(Failed)?;
            let admin_token = config.settings.admin.token.clone().unwrap_or_else(signing::generate_token);
            let _ = io::stderr().write_all(welcome_text(&proxy.to_string(), &url_of(&admin), &admin_token).as_bytes());
            let storage = Storage { store: Store::in_memory()?, signing_key: signing::generate_token(), admin_token };
            serve(config, storage, Listeners { proxy: vec![proxy], admin }, None, signals).await
        })
    }
}

/// Listens on the `chosen` address. Without one it takes the `usual` port on loopback, or else any free one.
fn open<T>(
    bind: impl Fn(SocketAddr) -> io::Result<T>,
    chosen: Option<SocketAddr>,
    usual: u16,
    flag: &str,
) -> Result<T, String> {
    let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let bound = chosen.map_or_else(|| bind(loopback(usual)).or_else(|_| bind(loopback(0))), &bind);
    bound.map_err(cannot_listen(chosen.unwrap_or(loopback(usual)), flag))
}

fn routes() -> Router {
    // It reads the form, as a real site would, which keeps the connection open.
    let refuse_login = async |_form: Bytes| (StatusCode::UNAUTHORIZED, "Wrong password.\n");
    Router::new()
        .route("/", get(Html(SITE)))
        .route("/celwall-demo/{challenge}", get(Html(SITE)))
        .route("/login", get(Html(SITE)).post(refuse_login))
        .fallback(async || (StatusCode::NOT_FOUND, "The demo site has no such page.\n"))
}

fn welcome_text(url: &str, admin: &str, token: &str) -> String {
    let link_token = utf8_percent_encode(token, NON_ALPHANUMERIC);
    format!(
        "
celwall is protecting a demo site with its starter rules. Open {url} or try:

  curl -I {url}/                 # passes
  curl -I {url}/.env             # blocked: a probe for secret files
  curl -I {url}/ -A sqlmap       # blocked: a vulnerability scanner
  curl -I '{url}/?id=1+or+1=1'   # blocked: SQL injection
  curl {url}/.git/config -H 'Accept: application/json'
  for i in $(seq 12); do curl -so /dev/null -w '%{{http_code}} ' -d password=guess {url}/login; done
                                                 # ten failed logins, then 429 for a minute
  curl {admin}/metrics
  curl {admin}/waap/v1/domains/1/advanced-rules -H 'Authorization: APIKey {token}'

Challenges, in a browser: {url}/celwall-demo/handshake and {url}/celwall-demo/captcha
The web console (this link signs you in): {admin}/#token={link_token}

Each event, such as a block, is printed below as a line of JSON. Ctrl-C stops the demo.

"
    )
}
