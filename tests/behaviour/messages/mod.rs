//! Requests and responses arrive whole, in every version of HTTP.

mod bodies;
mod body_memory;
mod forwarding;
mod http2;
mod nginx_parity;
mod ranges;
mod request_buffering;
mod small_frames;
mod unusual;
mod upgrades;
