//! Reads `challenge:` and `signing_keys:`.

use percent_encoding::percent_decode_str;

use super::environment::setting;
use crate::challenge::{Provider, Service, Settings};
use crate::document::{Fields, Location, Problems};
use crate::facts::headers;
use crate::util::address;
use crate::util::signing::{MIN_KEY_LENGTH, Signer};

const KEYS: [&str; 6] = ["difficulty", "pass_duration", "bind_network", "captcha", "cookie_domain", "skip_paths"];
/// The keys that a domain may set for itself.
const DOMAIN_KEYS: [&str; 2] = ["cookie_domain", "skip_paths"];

/// The keys of `challenge:` that can differ between domains, where they are set.
#[derive(Clone, Default)]
pub struct PerDomain {
    pub cookie_domain: Option<(String, Location)>,
    pub skip_paths: Option<Vec<String>>,
}

impl PerDomain {
    /// Reads the top level's values, which every domain inherits. `read` has reported that section's unknown keys.
    pub fn of_top_level(fields: &Fields<'_>, problems: &mut Problems) -> Self {
        Self::default().with(&fields.section("challenge", &KEYS, &mut Problems::default()), problems)
    }

    pub fn of_domain(&self, fields: &Fields<'_>, problems: &mut Problems) -> Self {
        self.with(&fields.section("challenge", &DOMAIN_KEYS, problems), problems)
    }

    fn with(&self, section: &Fields<'_>, problems: &mut Problems) -> Self {
        let cookie_domain = setting(section, "cookie_domain", problems)
            .and_then(|node| Some((node.parse(problems, cookie_domain)?, node.location)));
        let skip_paths = setting(section, "skip_paths", problems)
            .and_then(|paths| paths.each(problems, |path, problems| path.parse(problems, skip_path)));
        Self {
            cookie_domain: cookie_domain.or(self.cookie_domain.clone()),
            skip_paths: skip_paths.or(self.skip_paths.clone()),
        }
    }
}

fn cookie_domain(text: &str) -> Result<String, String> {
    let name = text.trim().trim_matches('.').to_ascii_lowercase();
    let is_name = headers::host_name(&name).is_some_and(|host| host == name) && address::parse(&name).is_none();
    if is_name && name.contains('.') {
        Ok(name)
    } else {
        Err(format!("`{text}` is not a valid cookie domain; write a name such as example.com"))
    }
}

fn skip_path(text: &str) -> Result<String, String> {
    if !text.starts_with(['/', '*']) || text.contains('?') {
        return Err(format!("`{text}` must start with a slash and have no query string"));
    }
    Ok(percent_decode_str(text).decode_utf8_lossy().into_owned())
}

pub fn read(fields: &Fields<'_>, problems: &mut Problems) -> Settings {
    let section = fields.section("challenge", &KEYS, problems);
    let default = Settings::default();
    let pass_duration =
        setting(&section, "pass_duration", problems).and_then(|node| match node.duration(problems)? {
            short if short.as_secs() == 0 => {
                problems.refuse(&node.location, "`pass_duration` must be at least a second")
            }
            duration => Some(duration),
        });
    Settings {
        difficulty: setting(&section, "difficulty", problems)
            .and_then(|node| node.integer(4..=26, problems))
            .unwrap_or(default.difficulty),
        pass_duration: pass_duration.unwrap_or(default.pass_duration),
        bind_network: setting(&section, "bind_network", problems)
            .and_then(|node| node.boolean(problems))
            .unwrap_or(default.bind_network),
        provider: provider(&section, problems),
    }
}

fn provider(section: &Fields<'_>, problems: &mut Problems) -> Option<Provider> {
    let node = setting(section, "captcha", problems)?;
    let fields = node.fields(&["provider", "site_key", "secret", "script_url", "verify_url"], problems)?;
    let service = fields.require("provider", problems).and_then(|name| name.choice(&Service::NAMED, problems));
    let [site_key, secret] = ["site_key", "secret"].map(|key| {
        fields.require(key, problems)?.parse(problems, |text| {
            if text.is_empty() { Err(format!("`{key}` is empty")) } else { Ok(text.to_owned()) }
        })
    });
    let [script_url, verify_url] = ["script_url", "verify_url"].map(|key| fields.get(key)?.parse(problems, web_url));
    let service = service?;
    Some(Provider {
        service,
        site_key: site_key?,
        secret: secret?,
        script_url: script_url.unwrap_or(service.script_url.into()),
        verify_url: verify_url.unwrap_or(service.verify_url.into()),
    })
}

pub(super) fn web_url(text: &str) -> Result<String, String> {
    match text.trim().parse::<http::Uri>() {
        Ok(url) if matches!(url.scheme_str(), Some("http" | "https")) => Ok(text.trim().to_owned()),
        _ => Err(format!("`{text}` is not an http:// or https:// URL")),
    }
}

pub fn signer(fields: &Fields<'_>, problems: &mut Problems) -> Option<Signer> {
    let list = setting(fields, "signing_keys", problems)?;
    let keys = list.each(problems, |key, problems| match key.text(problems)?.trim() {
        short if short.len() < MIN_KEY_LENGTH => problems.refuse(
            &key.location,
            format!(
                "a signing key needs at least {MIN_KEY_LENGTH} characters; generate one with `openssl rand -base64 32`"
            ),
        ),
        text => Some(text),
    })?;
    Signer::new(&keys)
}
