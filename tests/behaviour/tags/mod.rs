//! What rules know about a client.

mod crawlers;
mod geoip;
mod lasting;
mod networks;
mod predefined;
mod session_cookie;
