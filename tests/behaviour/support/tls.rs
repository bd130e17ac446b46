//! Test certificates, a TLS client and an HTTPS origin.

use std::io::{BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
    SupportedProtocolVersion,
};

use super::message::Message;
use super::origin::{LONG_KEEP_ALIVE, response};
use super::{Origin, Request, TIMEOUT};

/// A throw-away certificate authority. It issues certificates, and makes clients that trust them.
pub struct CertificateAuthority(CertifiedIssuer<'static, KeyPair>);

impl CertificateAuthority {
    pub fn new() -> Self {
        Self::named("authority.test")
    }

    pub fn named(name: &str) -> Self {
        let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
        // OpenSSL takes a certificate that has its issuer's name for a self-signed one.
        parameters.distinguished_name.push(DnType::CommonName, format!("The authority {name}"));
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// Its own certificate and key, as `openssl req -x509` makes them.
    pub fn self_signed(&self) -> String {
        self.pem() + &self.0.key().serialize_pem()
    }

    /// A certificate and its key, in one PEM text.
    pub fn issue(&self, name: &str) -> String {
        let key = KeyPair::generate().unwrap();
        let parameters = CertificateParams::new([name.to_owned()]).unwrap();
        parameters.signed_by(&key, &self.0).unwrap().pem() + &key.serialize_pem()
    }

    pub fn client(&self, protocols: &[&str]) -> ClientConfig {
        client_trusting(self.0.der().clone(), protocols)
    }

    pub fn send(&self, address: SocketAddr, name: &str, request: &Request) -> std::io::Result<Message> {
        send_over(TcpStream::connect(address)?, self.client(&["http/1.1"]), name, request)
    }
}

pub fn client_trusting(root: CertificateDer<'static>, protocols: &[&str]) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add(root).unwrap();
    let versions = ClientConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
    let mut config = versions.unwrap().with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = protocols.iter().map(|protocol| protocol.as_bytes().into()).collect();
    config
}

/// Makes a handshake, and gives the server's certificate.
pub fn handshake(address: SocketAddr, config: ClientConfig, name: &str) -> std::io::Result<CertificateDer<'static>> {
    let mut tcp = TcpStream::connect(address)?;
    tcp.set_read_timeout(Some(TIMEOUT))?;
    let mut session = ClientConnection::new(config.into(), name.to_owned().try_into().unwrap()).unwrap();
    session.complete_io(&mut tcp)?;
    Ok(session.peer_certificates().unwrap()[0].clone())
}

pub fn send_over(tcp: TcpStream, config: ClientConfig, name: &str, request: &Request) -> std::io::Result<Message> {
    tcp.set_read_timeout(Some(TIMEOUT))?;
    let session = ClientConnection::new(config.into(), name.to_owned().try_into().unwrap()).unwrap();
    let mut stream = BufReader::new(StreamOwned::new(session, tcp));
    stream.get_mut().write_all(&request.bytes())?;
    let mut reply = Message::read_head(&mut stream)?;
    if !request.head().starts_with("HEAD ") {
        reply.read_body(&mut stream)?;
    }
    Ok(reply)
}

/// An HTTPS origin that answers with the name that was asked for, and the request's body.
pub fn origin(pem: &str) -> Origin {
    origin_speaking(pem, rustls::DEFAULT_VERSIONS)
}

/// The key in `pem` need not belong to its certificate.
pub fn origin_speaking(pem: &str, versions: &[&'static SupportedProtocolVersion]) -> Origin {
    server(pem, versions, |request, name| {
        response(200, &format!("{LONG_KEEP_ALIVE}Server-Name: {name}\r\n"), request.body)
    })
}

/// An HTTPS server whose `reply` gets each request, and the server name of its connection.
pub fn server(
    pem: &str,
    versions: &[&'static SupportedProtocolVersion],
    reply: impl Fn(Message, &str) -> Vec<u8> + Send + Sync + 'static,
) -> Origin {
    let (chain, key) = (CertificateDer::from_pem_slice(pem.as_bytes()), PrivateKeyDer::from_pem_slice(pem.as_bytes()));
    let key = default_provider().key_provider.load_private_key(key.unwrap()).unwrap();
    let pair = Arc::new(SingleCertAndKey::from(CertifiedKey::new(vec![chain.unwrap()], key)));
    let versions = ServerConfig::builder_with_provider(default_provider().into()).with_protocol_versions(versions);
    let config = Arc::new(versions.unwrap().with_no_client_auth().with_cert_resolver(pair));
    Origin::raw(move |tcp| {
        let mut stream = BufReader::new(StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), tcp));
        loop {
            let mut request = Message::read_head(&mut stream)?;
            request.read_body(&mut stream)?;
            let reply = reply(request, stream.get_ref().conn.server_name().unwrap_or("none"));
            stream.get_mut().write_all(&reply)?;
            stream.get_mut().flush()?;
        }
    })
}
