//! Finds the Redis server to use, by its address or by asking Sentinel, and connects to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use redis::{ConnectionAddr, ConnectionInfo, RedisConnectionInfo, RedisError, RedisResult, cmd};
use rustls::ClientConfig;

use super::Connection;

pub type Address = (String, u16);

/// Where a fleet's Redis is, and the credentials for it.
pub struct Servers {
    /// The server's settings. With Sentinel, their address is replaced by the one that is to be reached.
    pub info: ConnectionInfo,
    /// Present for a `rediss` URL.
    pub tls: Option<Arc<ClientConfig>>,
    pub sentinels: Option<Sentinels>,
}

/// The Sentinels that watch a master and its replicas.
///
/// The `redis` crate has a Sentinel client, but it sets no timeouts, so one frozen Sentinel would stop a node for ever.
pub struct Sentinels {
    pub addresses: Vec<Address>,
    pub master_name: String,
    pub password: Option<String>,
    /// Which one to ask. It moves on when that one fails.
    pub turn: AtomicUsize,
}

impl Sentinels {
    pub fn move_on(&self) {
        self.turn.fetch_add(1, Relaxed);
    }
}

fn failure(cause: String) -> RedisError {
    std::io::Error::other(cause).into()
}

impl Servers {
    /// Writes the URL without its login.
    pub fn name(&self) -> String {
        let scheme = if matches!(self.info.addr(), ConnectionAddr::TcpTls { .. }) { "rediss" } else { "redis" };
        let database = self.info.redis_settings().db();
        let Some(Sentinels { addresses, master_name, .. }) = &self.sentinels else {
            return format!("{scheme}://{}/{database}", self.info.addr());
        };
        let addresses: Vec<_> = addresses.iter().map(|(host, port)| format!("{host}:{port}")).collect();
        format!("{scheme}+sentinel://{}/{master_name}/{database}", addresses.join(","))
    }

    fn open(&self, info: ConnectionInfo) -> RedisResult<Connection> {
        Connection::open(info, self.tls.as_ref())
    }

    fn info_for(&self, (host, port): Address) -> ConnectionInfo {
        self.info.clone().set_addr(match self.info.addr() {
            ConnectionAddr::TcpTls { .. } => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            _ => ConnectionAddr::Tcp(host, port),
        })
    }

    /// Connects to the master that Sentinel has named, or else to the server in the URL.
    pub fn connect(&self, master: Option<Address>) -> RedisResult<Connection> {
        self.open(master.map_or_else(|| self.info.clone(), |master| self.info_for(master)))
    }

    /// Asks one Sentinel for the master's address. After a failure, the next call asks the next Sentinel.
    pub fn ask_for_master(&self, sentinels: &Sentinels) -> RedisResult<Address> {
        let address = &sentinels.addresses[sentinels.turn.load(Relaxed) % sentinels.addresses.len()];
        let ask = |username: Option<&str>, password: Option<&str>| {
            let login = username.into_iter().fold(RedisConnectionInfo::default(), RedisConnectionInfo::set_username);
            let login = password.into_iter().fold(login, RedisConnectionInfo::set_password);
            let mut connection = self.open(self.info_for(address.clone()).set_redis_settings(login))?;
            cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(&sentinels.master_name).query(&mut connection)
        };
        let own = self.info.redis_settings();
        // A Sentinel that has a password mostly has the same one as its servers.
        let answer: RedisResult<Option<Address>> = ask(None, sentinels.password.as_deref()).or_else(|error| {
            let wants_login = error.code() == Some("NOAUTH") && own.password().is_some();
            if wants_login { ask(own.username(), own.password()) } else { Err(error) }
        });
        let cause = match answer {
            Ok(Some(master)) => return Ok(master),
            Ok(None) => format!("it knows no master named `{}`", sentinels.master_name),
            Err(error) => error.to_string(),
        };
        sentinels.move_on();
        Err(failure(format!("cannot use the Sentinel at {}:{}: {cause}", address.0, address.1)))
    }
}

pub fn master_has_moved((host, port): &Address) -> RedisError {
    failure(format!("Sentinel has made {host}:{port} the master"))
}
