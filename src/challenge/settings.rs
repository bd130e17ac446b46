//! Declares the keys of `challenge:` that apply to all domains.

use std::time::Duration;

use super::provider::Service;
use crate::schema::read::{boolean, duration_from, integer, one_of, string, web_url};
use crate::schema::{Reader, section};

section! {
    #[derive(Clone, Debug)]
    pub struct Settings {
        /// The proof-of-work difficulty. A solution takes about 2^`difficulty` hashes.
        pub difficulty: u8 = integer(4..=26).default(18),
        /// How long a pass is valid.
        pub pass_duration: Duration = duration_from(Duration::from_secs(1)).default("1d"),
        /// Whether a pass is valid only from the networks in which it was earned.
        pub bind_network: bool = boolean().default(true),
        /// A captcha provider to use instead of the built-in captcha.
        pub captcha: Option<Provider> = Provider::reader(),
    }

    /// A third-party captcha as the operator has configured it, with their keys.
    #[derive(Clone, Debug)]
    pub struct Provider {
        /// Whose captcha it is.
        pub service as "provider": Service = one_of(Service::NAMED).required(),
        /// The public key that the provider gave the site.
        pub site_key: String = credential().required(),
        /// The secret with which answers are verified.
        pub secret: String = credential().required(),
        /// The URL of the widget's script, by default the provider's.
        pub script_url: Option<String> = web_url(),
        /// The URL at which answers are verified, by default the provider's.
        pub verify_url: Option<String> = web_url(),
    }
}

fn credential() -> Reader<String> {
    string().ensure(|text| !text.is_empty(), "is empty")
}
