//! Reads `challenge:` and `signing_keys:`.

use super::environment::setting;
use crate::challenge::{Provider, Service, Settings};
use crate::document::{Fields, Problems};
use crate::signing::{MIN_KEY_LENGTH, Signer};

pub fn read(fields: &Fields<'_>, problems: &mut Problems) -> Settings {
    let section = fields.section("challenge", &["difficulty", "pass_duration", "bind_network", "captcha"], problems);
    let default = Settings::default();
    let pass_duration =
        setting(&section, "pass_duration", problems).and_then(|node| match node.duration(problems)? {
            short if short.as_secs() == 0 => problems.refuse(&node.location, "a pass must last at least a second"),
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
        widget_class: service.widget_class,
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
            format!("a signing key needs at least {MIN_KEY_LENGTH} characters; `openssl rand -base64 32` makes one"),
        ),
        text => Some(text),
    })?;
    Signer::new(&keys)
}
