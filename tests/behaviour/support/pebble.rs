//! A real ACME authority: Pebble, with a DNS server that gives every name the address 127.0.0.1.

use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};

use super::celwall::{Lines, collect};
use super::message::Message;
use super::origin::{relay, response};
use super::tls::{self, CertificateAuthority};
use super::{Celwall, Connection, Folder, Origin, free_port, get, post, request, wait_for};

/// Stands for port 80 or 443 of a load balancer, since Pebble must know its ports before celwall has any.
pub struct PublicPort {
    relay: Origin,
    target: Arc<Mutex<Option<SocketAddr>>>,
}

impl PublicPort {
    fn new() -> Self {
        let target = Arc::<Mutex<Option<SocketAddr>>>::default();
        let chosen = target.clone();
        let relay =
            Origin::raw(move |client| relay(client, wait_for("a node to validate", || *chosen.lock().unwrap())));
        Self { relay, target }
    }

    /// Until this is called, connections wait.
    pub fn lead_to(&self, address: SocketAddr) {
        *self.target.lock().unwrap() = Some(address);
    }

    pub fn connections(&self) -> usize {
        self.relay.connections()
    }
}

/// A running Pebble, which is killed when this is dropped.
pub struct Pebble {
    children: [Child; 2],
    log: Lines,
    /// It has issued the certificate of Pebble's API.
    api_authority: Arc<CertificateAuthority>,
    address: SocketAddr,
    dns_admin: SocketAddr,
    root: CertificateDer<'static>,
    pub http: PublicPort,
    pub https: PublicPort,
}

impl Pebble {
    pub fn start() -> Self {
        Self::with(json!({}), &[])
    }

    /// Pebble rejects a fifth of all nonces, and validates every order anew, unless `environment` says otherwise.
    pub fn with(settings: Value, environment: &[(&str, &str)]) -> Self {
        let [address, admin, dns, dns_admin] = [(); 4].map(|()| free_port());
        let (api_authority, http, https) = (CertificateAuthority::new(), PublicPort::new(), PublicPort::new());
        let mut config = json!({
            "listenAddress": address, "managementListenAddress": admin, "certificate": "api.pem", "privateKey": "api.pem",
            "httpPort": http.relay.address.port(), "tlsPort": https.relay.address.port(),
        });
        config.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
        let folder = Folder::new("")
            .with("api.pem", api_authority.issue("127.0.0.1"))
            .with("pebble.json", json!({"pebble": config}).to_string());

        let mut dns_server = Command::new("pebble-challtestsrv");
        dns_server.args(["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6="]);
        dns_server.args([format!("-dns01={dns}"), format!("-management={dns_admin}")]).stdout(Stdio::null());
        let mut command = Command::new("pebble");
        command
            .args(["-config", "pebble.json", "-strict", "-dnsserver", &dns.to_string()])
            .current_dir(folder.path(""));
        command.env_clear().env("PATH", std::env::var("PATH").unwrap()).stdout(Stdio::piped()).stderr(Stdio::null());
        command.envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_AUTHZREUSE", "0"), ("PEBBLE_WFE_NONCEREJECT", "20")]);
        command.envs(environment.iter().copied());
        let mut children =
            [dns_server, command].map(|mut command| command.spawn().expect("`make test` installs pebble"));
        let log = collect(children[1].stdout.take().unwrap());

        for port in [address, dns, dns_admin] {
            wait_for("Pebble to start", || TcpStream::connect(port).ok());
        }
        let root = wait_for("Pebble's root", || api_authority.send(admin, "127.0.0.1", &get("/roots/0")).ok());
        let root = CertificateDer::from_pem_slice(&root.body).unwrap();
        Self { children, log, api_authority: api_authority.into(), address, dns_admin, root, http, https }
    }

    pub fn directory(&self) -> String {
        format!("https://{}/dir", self.address)
    }

    /// The certificate that a client of the API must trust.
    pub fn api_ca(&self) -> String {
        self.api_authority.pem()
    }

    pub fn validate_at(&self, node: &Celwall) {
        self.http.lead_to(node.address);
        self.https.lead_to(node.tls_address());
    }

    pub fn set_address(&self, name: &str, address: &str) {
        for path in ["/clear-a", "/add-a"] {
            let record = json!({"host": name, "addresses": [address]}).to_string();
            assert_eq!(Connection::open(self.dns_admin).send(&post(path, record)).status(), 200);
        }
    }

    /// How many lines of Pebble's log have this text.
    pub fn count(&self, text: &str) -> usize {
        self.log.lock().unwrap().iter().filter(|line| line.contains(text)).count()
    }

    pub fn orders(&self) -> usize {
        self.count("Added order")
    }

    pub fn client(&self) -> rustls::ClientConfig {
        tls::client_trusting(self.root.clone(), &["http/1.1"])
    }

    /// The node's certificate for this name, if it is valid and from this authority.
    pub fn served(&self, node: &Celwall, name: &str) -> Option<CertificateDer<'static>> {
        tls::handshake(node.tls_address(), self.client(), name).ok()
    }

    #[track_caller]
    pub fn wait_for_certificate(&self, node: &Celwall, name: &str) -> CertificateDer<'static> {
        wait_for(&format!("a certificate for {name}"), || self.served(node, name))
    }

    /// Puts a proxy before the API, for what this version of Pebble cannot do, and gives its directory's URL. `reply` gets
    /// each request, and a function that asks Pebble.
    pub fn behind(&self, reply: impl Fn(&Message, &dyn Fn() -> Message) -> Message + Send + Sync + 'static) -> String {
        self.behind_certificate(&self.api_authority.issue("127.0.0.1"), reply)
    }

    /// The same, with this certificate and key for the proxy.
    pub fn behind_certificate(
        &self,
        pem: &str,
        reply: impl Fn(&Message, &dyn Fn() -> Message) -> Message + Send + Sync + 'static,
    ) -> String {
        let authority = self.api_authority.clone();
        let address = self.address;
        let proxy = tls::server(pem, rustls::DEFAULT_VERSIONS, move |received, _| {
            let (method, _) = received.first_line.split_once(' ').unwrap();
            let copy = received.headers.iter().filter(|(name, _)| !name.eq_ignore_ascii_case("content-length"));
            let copy = copy.fold(request(method, received.target()), |copy, (name, value)| copy.header(name, value));
            let copy = copy.body(&received.body);
            let answer = reply(&received, &|| authority.send(address, "127.0.0.1", &copy).unwrap());
            let kept = ["replay-nonce", "location", "retry-after", "content-type"].iter();
            let headers = kept.filter_map(|name| Some(format!("{name}: {}\r\n", answer.header(name)?)));
            response(answer.status(), &headers.collect::<String>(), &answer.body)
        });
        format!("https://{}/dir", proxy.address)
    }
}

impl Drop for Pebble {
    fn drop(&mut self) {
        for child in &mut self.children {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
