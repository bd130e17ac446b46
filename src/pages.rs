//! The pages that celwall itself shows to a visitor, and their JSON form.

use std::net::IpAddr;

use serde_json::json;

use crate::time::Timestamp;

const LAYOUT: &str = include_str!("pages/layout.html");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Page {
    Blocked,
    RateLimited,
    OriginDown,
    /// The request itself is at fault, for this reason.
    BadRequest(&'static str),
    UnknownHost,
}

/// What a visitor can quote to the site's owner. It never names the rule.
pub struct Details<'a> {
    pub status: u16,
    pub reference_id: &'a str,
    pub client: IpAddr,
    pub time: Timestamp,
}

struct Wording {
    code: &'static str,
    title: &'static str,
    message: &'static str,
    /// A path on a 24-unit grid.
    icon: &'static str,
}

const SHIELD: &str = "M12 3l7.5 3v5.5c0 4.5-3 8-7.5 9.5-4.5-1.5-7.5-5-7.5-9.5V6zM9 12h6";
const CLOCK: &str = "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM12 7.5V12l3 2";
const ALERT: &str = "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM12 7.5v5.5M12 16.4v.1";

impl Page {
    fn wording(self) -> Wording {
        let (code, title, message, icon) = match self {
            Self::Blocked => (
                "blocked",
                "This request was blocked",
                "The site's security rules stopped it. If you think that is a mistake, send the reference below to the site's owner.",
                SHIELD,
            ),
            Self::RateLimited => (
                "rate_limited",
                "Too many requests",
                "Your network has sent too many requests in a short time. Wait a little, then try again.",
                CLOCK,
            ),
            Self::OriginDown => (
                "origin_unavailable",
                "The site is not answering",
                "The problem is with the site, not with you. Try again in a few minutes.",
                ALERT,
            ),
            Self::BadRequest(reason) => ("bad_request", "This request cannot be served", reason, ALERT),
            Self::UnknownHost => (
                "unknown_host",
                "There is no site here",
                "This server does not serve that host name. Check the address.",
                ALERT,
            ),
        };
        Wording { code, title, message, icon }
    }

    pub fn html(self, details: &Details<'_>) -> String {
        let wording = self.wording();
        fill(LAYOUT, |name| match name {
            "title" => escape(wording.title),
            "message" => escape(&sentence(wording.message)),
            "icon" => wording.icon.to_owned(),
            "status" => details.status.to_string(),
            "reference_id" => escape(details.reference_id),
            "client_ip" => details.client.to_string(),
            "time" => readable(details.time),
            _ => String::new(),
        })
    }

    pub fn json(self, details: &Details<'_>) -> String {
        let wording = self.wording();
        let body = json!({
            "error": wording.code,
            "message": sentence(wording.message),
            "status": details.status,
            "reference_id": details.reference_id,
            "client_ip": details.client,
            "time": details.time.to_string(),
        });
        format!("{body}\n")
    }
}

fn sentence(text: &str) -> String {
    let mut sentence = text.trim_end_matches('.').to_owned() + ".";
    if let Some(first) = sentence.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    sentence
}

fn readable(time: Timestamp) -> String {
    let text = time.to_string();
    format!("{} UTC", text.split('.').next().unwrap_or_default().replace('T', " "))
}

/// Replaces each `{{name}}` in one pass, so that a value is never read as a template.
fn fill(template: &str, value: impl Fn(&str) -> String) -> String {
    let mut page = String::with_capacity(template.len() + 512);
    let mut rest = template;
    while let Some((before, (name, after))) =
        rest.split_once("{{").and_then(|(before, tail)| Some((before, tail.split_once("}}")?)))
    {
        page.extend([before, &value(name.trim())]);
        rest = after;
    }
    page + rest
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}
