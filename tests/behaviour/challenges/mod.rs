//! The handshake, the captcha and passes.

mod browser;
mod protocol;
mod scope;
mod site_wide;
