//! Reads a domain's `cors:`, which says whose scripts may read celwall's own responses.

use crate::document::Fields;
use crate::facts::headers;
use crate::schema::read::{boolean, parsed};
use crate::schema::{Context, section};
use crate::util::wildcard;

section! {
    /// The origins whose scripts may read our responses. The origin server's responses are never changed.
    #[derive(Clone, Debug)]
    pub struct Cors {
        /// The allowed origins, such as https://app.example.com. `*` stands for any origin, or for any subdomain.
        origins: Vec<String> = parsed(origin).list().required(),
        /// Whether a request that was sent with cookies may be read too.
        pub credentials: bool = boolean().default(false),
    }
}

impl Cors {
    pub fn allows(&self, origin: &str) -> bool {
        self.origins.iter().any(|pattern| wildcard::matches(pattern, origin))
    }

    pub(super) fn check(self, fields: &Fields<'_>, cx: &mut Context<'_>) -> Option<Self> {
        let is_too_wide =
            |origin: &String| origin.split_once('*').is_some_and(|(_, rest)| rest.matches('.').count() < 2);
        if self.credentials && self.origins.iter().any(is_too_wide) {
            return cx.problems.refuse(
                &fields.get("origins")?.location,
                "with `credentials: true`, a wildcard this broad would trust every site; list the origins instead",
            );
        }
        Some(self)
    }
}

/// Gives an origin as browsers spell it in the `Origin` header.
fn origin(text: &str) -> Result<String, String> {
    let origin = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let is_host = |authority: &str| {
        headers::host_name(authority.strip_prefix("*.").unwrap_or(authority)).is_some_and(|host| !host.is_empty())
    };
    match origin.split_once("://") {
        None if origin == "*" => Ok(origin),
        Some((scheme, authority)) if !scheme.is_empty() && !scheme.contains('*') && is_host(authority) => {
            let default_port = match scheme {
                "http" => ":80",
                "https" => ":443",
                _ => "",
            };
            Ok(origin.strip_suffix(default_port).unwrap_or(&origin).to_owned())
        }
        _ => Err(format!("`{text}` is not a CORS origin; write a scheme and a host, as in https://app.example.com")),
    }
}
