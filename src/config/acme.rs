//! Reads `tls.acme`, and works out which names need a certificate.

use std::collections::{BTreeMap, BTreeSet};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::Uri;
use instant_acme::LetsEncrypt;
use rustls::pki_types::DnsName;

use super::{DomainConfig, Settings, pem};
use crate::acme::{self, Authority, ExternalAccount};
use crate::document::{Fields, Location, Problem, Problems};
use crate::schema::read::{parsed, string};
use crate::schema::{Context, section};
use crate::util::tls::CaFile;
use crate::util::wildcard;

/// A name has to fit in a file's name, with its extension.
const MAX_NAME_LENGTH: usize = 250;
/// How many new certificates Let's Encrypt issues in a week for one registered domain.
const WEEKLY_CERTIFICATES: usize = 50;
const PRIVATE_SUFFIXES: [&str; 8] = ["arpa", "example", "internal", "invalid", "lan", "local", "localhost", "test"];

section! {
    pub struct AcmeKeys {
        /// The address at which the certificate authority can reach you.
        email: Option<String> = parsed(email_address),
        /// The ACME directory URL, by default Let's Encrypt's.
        directory: Option<String> = parsed(directory_url),
        /// The CA to trust for the ACME server's own certificate.
        ca_file: Option<CaFile> = pem::authorities(),
        /// The host names to get certificates for, by default all domain names and aliases except wildcards.
        names: Option<Vec<(String, Location)>> = parsed(certifiable).located().list(),
        /// External account binding.
        eab: Option<ExternalAccount> =
            EabKeys::reader().map(|keys| ExternalAccount { key_id: keys.key_id.trim().into(), hmac_key: keys.hmac_key }),
    }

    struct EabKeys {
        /// The key id that the certificate authority gave you.
        key_id: String = string().required(),
        /// The key, in base64.
        hmac_key: Vec<u8> = parsed(hmac_key).required(),
    }
}

impl AcmeKeys {
    /// Gives `None` if `names` has had an error. The default names would only bring more.
    pub fn check(self, fields: &Fields<'_>, _: &mut Context<'_>) -> Option<Self> {
        let lost_names = self.names.is_none() && (fields.get("names").is_some() || fields.misspells("names"));
        (!lost_names).then_some(self)
    }
}

pub fn read(settings: &Settings, domains: &[DomainConfig], problems: &mut Problems) -> Option<acme::Settings> {
    let tls = settings.tls.as_ref()?;
    let (keys, location) = tls.acme.as_ref()?;
    keys.names.iter().flatten().for_each(|(name, location)| check_is_served(name, location, domains, problems));
    let mut names: BTreeSet<_> = match &keys.names {
        Some(listed) => listed.iter().map(|(name, _)| name.clone()).collect(),
        // Let's Encrypt would refuse a name such as `localhost` for ever.
        None => (domains.iter().flat_map(|domain| &domain.names))
            .filter_map(|name| certifiable(name).ok().filter(|name| keys.directory.is_some() || is_public(name)))
            .collect(),
    };
    if names.is_empty() {
        let message = "`acme` has no host name to get a certificate for";
        let problem = if tls.certificates.all.is_empty() { Problem::error(message) } else { Problem::warning(message) };
        let help =
            "list the site's host names under `names`, or give each of your `domains` a public name without a wildcard";
        problems.add(problem.at(location).help(help));
    }
    names.retain(|name| tls.certificates.covering(name).next().is_none());
    let authority = Authority {
        directory: keys.directory.clone().unwrap_or(LetsEncrypt::Production.url().to_owned()),
        email: keys.email.clone(),
        ca_certificates: keys.ca_file.clone(),
        external_account: keys.eab.clone(),
        serves_http: !settings.listen.is_empty(),
    };
    if authority.directory == LetsEncrypt::Production.url() {
        check_weekly_limit(&names, location, problems);
    }
    Some(acme::Settings { authority, names: names.into_iter().collect() })
}

fn check_weekly_limit(names: &BTreeSet<String>, location: &Location, problems: &mut Problems) {
    let mut counts = BTreeMap::<_, usize>::new();
    names.iter().filter_map(|name| psl::domain_str(name)).for_each(|domain| *counts.entry(domain).or_default() += 1);
    for (domain, count) in counts.into_iter().filter(|(_, count)| *count > WEEKLY_CERTIFICATES) {
        let problem = Problem::warning(format!(
            "{count} names under {domain} need a certificate each, but Let's Encrypt issues only \
             {WEEKLY_CERTIFICATES} new ones a week for one registered domain"
        ));
        let help = "the rest will have to wait; to avoid that, put a wildcard certificate under `certificates`, \
            or name another CA in `directory`";
        problems.add(problem.at(location).help(help));
    }
}

fn check_is_served(name: &str, location: &Location, domains: &[DomainConfig], problems: &mut Problems) {
    if !domains.iter().flat_map(|domain| &domain.names).any(|pattern| wildcard::matches(pattern, name)) {
        let problem = Problem::warning(format!("no domain serves {name}, so its requests will get 421"));
        problems.add(problem.at(location).help("add it to a domain's `aliases`"));
    }
}

/// Gives the name in lower case, if HTTP-01 or TLS-ALPN-01 can validate it.
fn certifiable(text: &str) -> Result<String, String> {
    let name = text.trim().trim_end_matches('.').to_ascii_lowercase();
    if name.contains('*') {
        Err(format!(
            "`{text}` needs the DNS-01 challenge, which celwall does not support; \
             list each host name, or put your own wildcard certificate under `certificates`"
        ))
    } else if !name.is_ascii() {
        Err(format!("write `{text}` in its ASCII form, which starts with xn--"))
    } else if name.len() > MAX_NAME_LENGTH || name.contains('_') || DnsName::try_from(name.as_str()).is_err() {
        Err(format!("`{text}` is not a host name that a certificate can be ordered for"))
    } else {
        Ok(name)
    }
}

fn is_public(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(_, suffix)| !PRIVATE_SUFFIXES.contains(&suffix))
}

fn directory_url(text: &str) -> Result<String, String> {
    let is_valid =
        text.trim().parse::<Uri>().is_ok_and(|url| url.scheme_str() == Some("https") && url.host().is_some());
    let example = LetsEncrypt::Staging.url();
    is_valid.then(|| text.trim().to_owned()).ok_or(format!("`{text}` is not an https:// URL, such as {example}"))
}

fn email_address(text: &str) -> Result<String, String> {
    let address = text.trim().trim_start_matches("mailto:");
    let is_valid =
        address.split_once('@').is_some_and(|(user, host)| !user.is_empty() && DnsName::try_from(host).is_ok())
            && !address.contains([' ', ',', '?', '<']);
    is_valid.then(|| address.to_owned()).ok_or(format!("`{text}` is not a single email address"))
}

fn hmac_key(text: &str) -> Result<Vec<u8>, String> {
    // Authorities show it in either alphabet, with or without padding.
    let url_safe = text.trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
    let key = BASE64_URL_SAFE_NO_PAD.decode(url_safe).ok().filter(|key| !key.is_empty());
    key.ok_or("`hmac_key` is not base64; copy it exactly as the certificate authority shows it".into())
}
