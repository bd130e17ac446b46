//! Reads `tls.acme`, and works out which names need a certificate.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::Uri;
use instant_acme::LetsEncrypt;
use rustls::pki_types::DnsName;

use super::environment::setting;
use super::files::Files;
use super::{DomainConfig, Settings, pem};
use crate::acme::{self, Authority, ExternalAccount};
use crate::document::{Fields, Node, Problem, Problems, Value};
use crate::util::wildcard;

/// A name has to fit in a file's name, with its extension.
const MAX_NAME_LENGTH: usize = 250;
/// How many new certificates Let's Encrypt issues in a week for one registered domain.
const WEEKLY_CERTIFICATES: usize = 50;
const PRIVATE_SUFFIXES: [&str; 8] = ["arpa", "example", "internal", "invalid", "lan", "local", "localhost", "test"];

pub fn read(
    fields: &Fields<'_>,
    (settings, domains): (&Settings, &[DomainConfig]),
    folder: &Path,
    files: &mut Files,
    problems: &mut Problems,
) -> Option<acme::Settings> {
    let (tls, node) =
        (settings.tls.as_ref()?, fields.get("tls")?.peek("acme").filter(|node| !matches!(node.value, Value::Null))?);
    let section = node.fields(&["email", "directory", "ca_file", "names", "eab"], problems)?;
    let directory = setting(&section, "directory", problems).and_then(|url| url.parse(problems, directory_url));
    let errors = problems.errors();
    let mut names: BTreeSet<_> = match setting(&section, "names", problems) {
        Some(list) => list.one_or_many().iter().filter_map(|name| listed_name(name, domains, problems)).collect(),
        // Let's Encrypt would refuse a name such as `localhost` for ever.
        None => (domains.iter().flat_map(|domain| &domain.names))
            .filter_map(|name| certifiable(name).ok().filter(|name| directory.is_some() || is_public(name)))
            .collect(),
    };
    if names.is_empty() && problems.errors() == errors && !section.misspells("names") {
        let message = "`acme` has no host name to get a certificate for";
        let problem = if tls.certificates.all.is_empty() { Problem::error(message) } else { Problem::warning(message) };
        let help =
            "list the site's host names under `names`, or give each of your `domains` a public name without a wildcard";
        problems.add(problem.at(&node.location).help(help));
    }
    names.retain(|name| tls.certificates.covering(name).next().is_none());
    let authority = Authority {
        directory: directory.unwrap_or(LetsEncrypt::Production.url().to_owned()),
        email: setting(&section, "email", problems).and_then(|email| email.parse(problems, email_address)),
        ca_certificates: pem::authorities(&section, folder, files, problems),
        external_account: section.get("eab").and_then(|eab| external_account(eab, problems)),
        serves_http: !settings.listen.is_empty(),
    };
    if authority.directory == LetsEncrypt::Production.url() {
        check_weekly_limit(&names, node, problems);
    }
    Some(acme::Settings { authority, names: names.into_iter().collect() })
}

fn check_weekly_limit(names: &BTreeSet<String>, node: &Node, problems: &mut Problems) {
    let mut counts = BTreeMap::<_, usize>::new();
    names.iter().filter_map(|name| psl::domain_str(name)).for_each(|domain| *counts.entry(domain).or_default() += 1);
    for (domain, count) in counts.into_iter().filter(|(_, count)| *count > WEEKLY_CERTIFICATES) {
        let problem = Problem::warning(format!(
            "{count} names under {domain} need a certificate each, but Let's Encrypt issues only \
             {WEEKLY_CERTIFICATES} new ones a week for one registered domain"
        ));
        let help = "the rest will have to wait; to avoid that, put a wildcard certificate under `certificates`, \
            or name another CA in `directory`";
        problems.add(problem.at(&node.location).help(help));
    }
}

fn listed_name(node: &Node, domains: &[DomainConfig], problems: &mut Problems) -> Option<String> {
    let name = node.parse(problems, certifiable)?;
    if !domains.iter().flat_map(|domain| &domain.names).any(|pattern| wildcard::matches(pattern, &name)) {
        let problem = Problem::warning(format!("no domain serves {name}, so its requests will get 421"));
        problems.add(problem.at(&node.location).help("add it to a domain's `aliases`"));
    }
    Some(name)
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

fn external_account(node: &Node, problems: &mut Problems) -> Option<ExternalAccount> {
    let section = node.fields(&["key_id", "hmac_key"], problems)?;
    let [key_id, hmac_key] =
        ["key_id", "hmac_key"].map(|key| section.require(key, problems).and_then(|_| setting(&section, key, problems)));
    let hmac_key = hmac_key?.parse(problems, |text| {
        // Authorities show it in either alphabet, with or without padding.
        let url_safe = text.trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
        let key = BASE64_URL_SAFE_NO_PAD.decode(url_safe).ok().filter(|key| !key.is_empty());
        key.ok_or("`hmac_key` is not base64; copy it exactly as the certificate authority shows it".into())
    });
    Some(ExternalAccount { key_id: key_id?.text(problems)?.trim().to_owned(), hmac_key: hmac_key? })
}
