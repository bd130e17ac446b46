//! Carries traffic between clients and origins, and enforces the engine's verdicts. Start with `pipeline`, which shows
//! a request's life from top to bottom.
//!
//! `downstream` is the client's side and `upstream` is the origin's. Pingora's sessions parse HTTP on both.
//! The loop between them is ours and not Pingora's `ProxyHttp`, whose hooks can neither buffer a body for a verdict
//! nor replace a response and keep the connection.

mod abort;
mod attempts;
mod body_memory;
mod buffers;
mod cache_control;
mod certificates;
mod collect;
mod context;
mod crawlers;
mod domain;
mod domain_metrics;
mod downstream;
mod enforce;
mod etag;
mod file_limit;
mod flood_monitor;
mod forward;
mod forward_auth;
mod gateway;
mod http1;
mod http2;
mod local_response;
mod origin_health;
mod passes;
mod pipeline;
mod range;
mod redact;
mod relay;
mod report;
mod request_body;
mod request_info;
mod response_body;
mod runtime;
mod server;
mod session_cookie;
mod shutdown;
mod slots;
mod snapshot;
mod socket;
mod tunnel;
mod untrusted_proxies;
mod upstream;
mod worker;

#[cfg(any(test, feature = "fuzzing"))]
pub use downstream::proxy_protocol;
pub use downstream::{Listener, bind_port};
pub use gateway::Gateway;
#[cfg(any(test, feature = "fuzzing"))]
pub use http1::{request_head, response_head, trailers};
pub use server::Server;
