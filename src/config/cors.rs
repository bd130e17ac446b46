//! Reads a domain's `cors:`, which says whose scripts may read celwall's own responses.

use super::environment::setting;
use crate::document::{Fields, Problems};
use crate::facts::headers;
use crate::util::wildcard;

/// The origins whose scripts may read our responses. The origin server's responses are never changed.
#[derive(Clone, Debug)]
pub struct Cors {
    /// In lower case, and without a default port. `*` stands for any origin, or for any subdomain.
    origins: Vec<String>,
    /// Whether a request that was sent with cookies may be read too.
    pub credentials: bool,
}

impl Cors {
    pub fn allows(&self, origin: &str) -> bool {
        self.origins.iter().any(|pattern| wildcard::matches(pattern, origin))
    }
}

pub fn read(fields: &Fields<'_>, problems: &mut Problems) -> Option<Cors> {
    let section = fields.get("cors")?.fields(&["origins", "credentials"], problems)?;
    let credentials = setting(&section, "credentials", problems).and_then(|flag| flag.boolean(problems));
    let list = section.require("origins", problems).and_then(|_| setting(&section, "origins", problems))?;
    let origins = list.each(problems, |node, problems| node.parse(problems, origin))?;
    let is_too_wide = |origin: &String| origin.split_once('*').is_some_and(|(_, rest)| rest.matches('.').count() < 2);
    if credentials == Some(true) && origins.iter().any(is_too_wide) {
        return problems.refuse(
            &list.location,
            "with `credentials: true`, a wildcard this broad would trust every site; list the origins instead",
        );
    }
    Some(Cors { origins, credentials: credentials.unwrap_or(false) })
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
