//! The origin's side: choosing an address, pooling connections, sending the request and reading the response.

mod body;
mod call;
pub mod cdn_loop;
mod connection;
mod endpoint;
mod grpc;
mod health;
mod http1;
mod http2;
mod keepalive;
mod origins;
mod part;
mod pinned;
mod pool;
mod request;
mod resolver;
mod response;
mod send;
mod session;
mod tls;
mod upgrade;
mod url_map;

pub use body::OutgoingBody;
pub use connection::ConnectionKind;
pub use endpoint::Endpoint;
pub use grpc::is_grpc;
pub use origins::Origins;
pub use part::ResponsePart;
pub use pinned::signs_in_connection;
pub use pool::Pool;
pub use request::UpstreamRequest;
pub use response::{UpstreamResponse, remove_headers};
pub use send::{ClientConnection, Upstream};
pub use session::{Downstream, UpstreamSession};
pub use upgrade::offer as upgrade_offer;
pub use url_map::UrlMap;
