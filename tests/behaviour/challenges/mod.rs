//! The handshake, the captcha and passes.

mod browser;
pub mod protocol;
mod scope;
mod site_wide;
