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

use super::serve::{Listeners, Storage, bind, runtime, serve, url_of};
use super::{Failed, report};
use crate::config::{Config, Overrides, parse_listen};
use crate::document::Problems;
use crate::signing;
use crate::store::Store;

const STARTER_CONFIG: &str = include_str!("../../config/celwall.yaml");
const SITE: &str = include_str!("demo.html");

/// The arguments of `celwall demo`.
#[derive(Args)]
pub struct Demo {
    /// The address to serve on [default: 127.0.0.1:8080, or a free port]
    #[arg(long, value_name = "ADDR", env = "CELWALL_LISTEN", value_parser = parse_listen)]
    listen: Option<SocketAddr>,
    /// The address of the admin port [default: 127.0.0.1:9090, or a free port]
    #[arg(long, value_name = "ADDR", env = "CELWALL_ADMIN_LISTEN", value_parser = parse_listen)]
    admin_listen: Option<SocketAddr>,
}

impl Demo {
    pub(super) fn execute(self) -> Result<(), Failed> {
        runtime()?.block_on(async {
            let loopback = |port| bind((Ipv4Addr::LOCALHOST, port).into(), &[], "--listen");
            let open = |chosen: Option<SocketAddr>, usual, flag| match chosen {
                Some(address) => bind(address, &[], flag),
                None => loopback(usual).or_else(|_| loopback(0)),
            };
            let (proxy, admin) =
                (open(self.listen, 8080, "--listen")?, open(self.admin_listen, 9090, "--admin-listen")?);
            let site = loopback(0)?;
            let overrides = Overrides {
                origins: vec![url_of(&site).parse()?],
                admin_token: super::admin_token(),
                ..Overrides::default()
            };
            tokio::spawn(axum::serve(site, routes()).into_future());

            let mut problems = Problems::default();
            let config = Config::embedded("config/celwall.yaml", STARTER_CONFIG, &overrides, &mut problems);
            report(&problems);
            let config = config.ok_or(Failed)?;
            let admin_token = config.settings.admin_token.clone().unwrap_or_else(signing::generate_token);
            let _ = io::stderr().write_all(welcome_text(&url_of(&proxy), &url_of(&admin), &admin_token).as_bytes());
            let storage = Storage { store: Store::in_memory()?, signing_key: signing::generate_token(), admin_token };
            serve(
                config,
                storage,
                Listeners { proxy: vec![crate::proxy::Listener { socket: proxy, is_tls: false }], admin },
                None,
            )
            .await
        })
    }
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
celwall is guarding a demo site with its starter rules. Open {url} or try:

  curl -I {url}/                 # passes
  curl -I {url}/.env             # blocked: a hunt for secrets
  curl -I {url}/ -A sqlmap       # blocked: a scanner
  curl -I '{url}/?id=1+or+1=1'   # blocked: SQL injection
  curl {url}/.git/config -H 'Accept: application/json'
  for i in $(seq 12); do curl -so /dev/null -w '%{{http_code}} ' -d password=guess {url}/login; done
                                                 # ten failures, then a one-minute ban
  curl {admin}/metrics
  curl {admin}/waap/v1/domains/1/advanced-rules -H 'Authorization: APIKey {token}'

In a browser: {url}/celwall-demo/handshake and {url}/celwall-demo/captcha
The console, signed in: {admin}/#token={link_token}

Each decision is printed below as a line of JSON. Ctrl-C stops the demo.

"
    )
}
