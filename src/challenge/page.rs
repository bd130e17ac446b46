//! Builds the page that shows a challenge to a visitor.

use std::sync::LazyLock;

use http::header::{ACCEPT, CONTENT_ENCODING, CONTENT_TYPE, HOST, HeaderName, ORIGIN};
use http::{Method, StatusCode};
use percent_encoding::percent_decode_str;
use serde_json::json;

use super::{Challenge, Challenger};
use crate::facts::target::INTERNAL_PREFIX;
use crate::facts::{Facts, headers};
use crate::pages::{LocalResponse, Page, PageDetails, Renderer, Widget, escape, json_for_script};

/// The largest form that is resubmitted after a challenge.
pub const MAX_FORM_SIZE: usize = 64 << 10;

/// The script without its comments and indentation, which are half of it.
static SCRIPT: LazyLock<String> = LazyLock::new(|| {
    let is_code = |line: &&str| !line.is_empty() && !["//", "/*", "*"].iter().any(|mark| line.starts_with(mark));
    include_str!("page.js").lines().map(str::trim).filter(is_code).collect::<Vec<_>>().join("\n")
});

/// What the page does about the challenged request once the visitor has passed.
#[derive(Debug)]
pub enum Resume {
    Reload,
    /// Post these fields to the same URL.
    Resubmit(Vec<(String, String)>),
    /// Tell the visitor that the request never reached the origin, and cannot be repeated exactly.
    NotSent,
    /// Tell the visitor that the origin has acted on the request, so it must not be repeated.
    AlreadySent,
}

impl Resume {
    /// A form can be sent again only if a browser would encode it to the same values.
    pub fn form(body: &[u8]) -> Self {
        let decode = |text: &str| percent_decode_str(&text.replace('+', " ")).decode_utf8().ok().map(String::from);
        let field = |pair: &str| {
            pair.split_once('=')
                .filter(|(name, _)| !name.is_empty())
                .and_then(|(name, value)| decode(name).zip(decode(value)))
        };
        let fields = str::from_utf8(body)
            .ok()
            .and_then(|text| text.split('&').filter(|pair| !pair.is_empty()).map(field).collect());
        fields.map_or(Self::NotSent, Self::Resubmit)
    }
}

/// Whether the request is a URL-encoded form from this very site. Resubmitting any
/// other would give a forged cross-site request our origin, and the visitor's cookies.
pub fn is_same_origin_form(facts: &Facts<'_>) -> bool {
    let is_same_origin = match &*facts.header(&HeaderName::from_static("sec-fetch-site")) {
        // Browsers send it only over HTTPS.
        "" => facts.header(&ORIGIN).eq_ignore_ascii_case(&format!("{}://{}", facts.scheme(), facts.header(&HOST))),
        site => site == "same-origin",
    };
    is_same_origin
        && facts.head.method == Method::POST
        && headers::media_type(&facts.header(&CONTENT_TYPE)) == "application/x-www-form-urlencoded"
        && !facts.head.headers.contains_key(CONTENT_ENCODING)
}

/// Whether a page would go unseen: the request is for an image or a style sheet, or made by a script.
fn is_subresource(facts: &Facts<'_>) -> bool {
    match &*facts.header(&HeaderName::from_static("sec-fetch-dest")) {
        "" => facts.is_for_asset() || facts.is_ajax() || headers::prefers_json(facts.head.headers),
        // A service worker passes a navigation on with an empty destination.
        destination => {
            !matches!(destination, "document" | "iframe" | "frame") && !facts.header(&ACCEPT).starts_with("text/html")
        }
    }
}

impl Challenger<'_> {
    pub fn page(
        &self,
        challenge: Challenge,
        resume: &Resume,
        facts: &Facts<'_>,
        pages: Renderer<'_>,
        reference_id: &str,
    ) -> LocalResponse {
        let page = if challenge == Challenge::Captcha { Page::Captcha } else { Page::Handshake };
        let details =
            PageDetails { status: StatusCode::FORBIDDEN.as_u16(), reference_id, client: self.client, time: self.now };
        if facts.request.is_api_path || is_subresource(facts) {
            return pages.json(page, &details);
        }
        let (resume, fields) = match resume {
            Resume::Reload => ("reload", &[][..]),
            Resume::Resubmit(fields) => ("resubmit", &fields[..]),
            Resume::NotSent => ("not_sent", &[][..]),
            Resume::AlreadySent => ("already_sent", &[][..]),
        };
        let provider = self.settings.captcha.as_ref().filter(|_| challenge == Challenge::Captcha);
        let setup = json!({
            "challenge": challenge.name(),
            "endpoints": INTERNAL_PREFIX,
            "ticket": self.issue(challenge),
            "resume": resume,
            "fields": fields,
            "provider": provider.map(|provider| provider.script_url.as_deref().unwrap_or(provider.service.script_url)),
        });
        // The texts are the same for every visitor, so they are added as they have already been written.
        let setup = json_for_script(&setup).replacen('{', &["{\"text\":", pages.texts_for_script(), ","].concat(), 1);
        let controls = match (challenge, provider) {
            (Challenge::Handshake, _) => {
                "<progress id=\"celwall-progress\" aria-labelledby=\"celwall-title\" value=\"0\"></progress>".to_owned()
            }
            (_, None) => pages.fill_texts(include_str!("captcha.html")),
            (_, Some(provider)) => {
                format!(
                    "<div class=\"{}\" data-sitekey=\"{}\" data-callback=\"celwallAnswered\"></div>",
                    provider.service.widget_class,
                    escape(&provider.site_key)
                )
            }
        };
        let nonce = format!("{:032x}", rand::random::<u128>());
        let markup = format!(
            "<div id=\"celwall-controls\">{controls}</div>\n<p id=\"celwall-notice\" role=\"alert\"></p>\n<button id=\"celwall-exit\" hidden></button>\n\
             <script type=\"application/json\" id=\"celwall-setup\">{setup}</script>\n<script type=\"module\" nonce=\"{nonce}\">{}</script>",
            *SCRIPT,
        );
        let csp_directives = match provider {
            None => format!(
                "script-src 'nonce-{nonce}'; connect-src 'self'; img-src data: blob:; media-src blob:; style-src 'unsafe-inline'"
            ),
            Some(_) => format!(
                "script-src 'nonce-{nonce}' 'strict-dynamic'; connect-src 'self' https:; frame-src https:; img-src data: https:; style-src 'unsafe-inline' https:"
            ),
        };
        pages.html(page, &details, Some(Widget { markup: &markup, csp_directives: &csp_directives }))
    }
}
