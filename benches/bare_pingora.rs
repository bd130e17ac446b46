//! The baseline of the comparison: Pingora's own proxy with no rules, tuned as far
//! as its settings go. Usage: `bare-pingora LISTEN ORIGIN`

use std::net::SocketAddr;

use async_trait::async_trait;
use pingora::modules::http::HttpModules;
use pingora::prelude::{HttpPeer, ProxyHttp, Server, Session, http_proxy_service};
use pingora::server::configuration::ServerConf;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct BareProxy(SocketAddr);

#[async_trait]
impl ProxyHttp for BareProxy {
    type CTX = ();

    fn new_ctx(&self) {}

    /// The default adds a compression module, which costs time even while it is off.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    async fn upstream_peer(&self, _: &mut Session, (): &mut ()) -> pingora::Result<Box<HttpPeer>> {
        Ok(Box::new(HttpPeer::new(self.0, false, String::new())))
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, listen, origin]: [String; 3] =
        std::env::args().collect::<Vec<_>>().try_into().map_err(|_| "usage: bare-pingora LISTEN ORIGIN")?;
    let settings = ServerConf { threads: 1, work_stealing: false, ..ServerConf::default() };
    let mut server = Server::new_with_opt_and_conf(None, settings);
    server.bootstrap();
    let mut proxy = http_proxy_service(&server.configuration, BareProxy(origin.parse()?));
    proxy.add_tcp(&listen);
    server.add_service(proxy);
    server.run_forever()
}
