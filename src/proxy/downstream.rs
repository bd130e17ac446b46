//! The client's side: listening, connection limits, the PROXY header, TLS, HTTP/1 and HTTP/2.
//!
//! It knows nothing about rules or origins. Each request that it reads goes to a [`Handler`].

mod acceptor;
mod connection;
mod handler;
mod http1;
mod http2;
mod limiter;
mod listener;
mod open;
pub mod proxy_protocol;
mod read_head;
mod session;
mod validate;

pub use acceptor::Acceptor;
pub use handler::{CloseConnection, Handler, Peer};
pub use listener::{Listener, bind_port};
pub use session::{DownstreamSession, ResponseHead, hop_by_hop_in};
pub use validate::validate;
