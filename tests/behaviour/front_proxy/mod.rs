//! celwall behind another proxy.

mod forward_auth;
mod untrusted_proxies;
