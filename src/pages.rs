//! Renders the pages that celwall itself shows to a visitor (blocks, challenges and errors), as HTML or JSON.

mod custom;
mod language;
mod template;
mod text;

use std::borrow::Cow;
use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use http::HeaderMap;
use http::header::ACCEPT_LANGUAGE;
use serde_json::{Value, json};

use crate::facts::headers;
use crate::util::time::Timestamp;
pub use custom::{CustomPage, CustomPageKind};
use language::Language;
use template::fill;
pub use template::{check_template, escape};
pub use text::TEXTS;

const LAYOUT: &str = include_str!("pages/layout.html");
const STYLE: &str = include_str!("pages/style.css");
const CHALLENGE_STYLE: &str = include_str!("pages/challenge.css");

/// The icons' outlines, as SVG paths on a 24-unit grid.
const SHIELD: &str = "M12 3l7.5 3v5.5c0 4.5-3 8-7.5 9.5-4.5-1.5-7.5-5-7.5-9.5V6z";
const CIRCLE: &str = "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18z";

/// Writes JSON that cannot end the `script` element that holds it.
pub fn json_for_script(value: &Value) -> String {
    value.to_string().replace('<', "\\u003c")
}

/// A complete response that celwall generates, as opposed to one from the origin.
#[derive(Debug)]
pub struct LocalResponse {
    pub status: u16,
    pub headers: Vec<(&'static str, Cow<'static, str>)>,
    pub body: Vec<u8>,
}

impl LocalResponse {
    pub fn new(status: u16, content_type: &'static str, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: Vec::with_capacity(8), body: body.into() }.with("Content-Type", content_type)
    }

    pub fn json(status: u16, body: &Value) -> Self {
        Self::new(status, "application/json", format!("{body}\n"))
    }

    pub fn with(mut self, name: &'static str, value: impl Into<Cow<'static, str>>) -> Self {
        self.headers.push((name, value.into()));
        self
    }
}

/// The kinds of page that celwall can show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Page {
    Blocked,
    /// A block by the policy `csrf`, to which a custom page set can give a page of its own.
    CsrfBlocked,
    RateLimited,
    Handshake,
    Captcha,
    /// Visitors see these two within a challenge page. They are pages of their own only in a preview.
    CookiesOff,
    JavascriptOff,
    OriginDown,
    /// The request cannot be served, for this reason.
    BadRequest(&'static str),
    UnknownHost,
}

impl Page {
    /// The page's name, as used in text keys and in JSON, and the paths of its icon.
    fn name_and_icon(self) -> (&'static str, [&'static str; 2]) {
        const ALERT: [&str; 2] = [CIRCLE, "M12 7.5v5.5M12 16.4v.1"];
        const CHECK: [&str; 2] = [SHIELD, "M9 12l2.2 2.2L15.2 10"];
        match self {
            Self::Blocked | Self::CsrfBlocked => ("blocked", [SHIELD, "M9 12h6"]),
            Self::RateLimited => ("rate_limited", [CIRCLE, "M12 7.5V12l3 2"]),
            Self::Handshake => ("handshake", CHECK),
            Self::Captcha => ("captcha", CHECK),
            Self::CookiesOff => ("cookies_off", CHECK),
            Self::JavascriptOff => ("javascript_off", CHECK),
            Self::OriginDown => ("origin_down", ALERT),
            Self::BadRequest(_) => ("bad_request", ALERT),
            Self::UnknownHost => ("unknown_host", ALERT),
        }
    }
}

/// The details of a request that a page shows, for a visitor to quote to the site's owner. They never name the rule.
pub struct PageDetails<'a> {
    pub status: u16,
    pub reference_id: &'a str,
    pub client: IpAddr,
    pub time: Timestamp,
}

/// The interactive part of a challenge page: its controls and its script.
pub struct Widget<'a> {
    pub markup: &'a str,
    /// The Content-Security-Policy directives that the markup needs.
    pub csp_directives: &'a str,
}

/// The operator's language, logo, template and texts. The default is the built-in look.
#[derive(Clone, Debug, Default)]
pub struct Pages {
    /// The one language to use, whatever the visitor asks for.
    pub language: Option<String>,
    /// A `data:` URL.
    pub logo: Option<Arc<str>>,
    pub template: Option<Arc<str>>,
    pub texts: HashMap<String, String>,
    /// The logos that a custom page set gives single pages, by the page's name.
    page_logos: HashMap<&'static str, Arc<str>>,
    /// The pages for `Page::CsrfBlocked`, if they differ.
    csrf: Option<Arc<Pages>>,
    cache: OnceLock<Box<[LanguageCache; language::COUNT]>>,
}

/// The parts of one language's pages that never change. They are cached, because a flood gets these pages.
#[derive(Clone, Debug, Default)]
struct LanguageCache {
    /// The layouts of the pages for a block, a rate limit, the handshake and the captcha.
    layouts: [OnceLock<Layout>; 4],
    texts_for_script: OnceLock<String>,
}

/// A page with everything filled in but its `PageDetails` and its widget. Each item is a text and the name of the detail
/// that follows it.
type Layout = Vec<(String, String)>;

impl Pages {
    /// The pages in the language of the visitor who sent these headers.
    pub fn for_visitor(&self, request_headers: &HeaderMap) -> Renderer<'_> {
        let language = match &self.language {
            Some(fixed) => Language::of(fixed).unwrap_or_default(),
            None => Language::negotiate(&headers::joined(request_headers, &ACCEPT_LANGUAGE)),
        };
        Renderer { pages: self, language }
    }
}

/// Renders a domain's pages in one language.
#[derive(Clone, Copy)]
pub struct Renderer<'a> {
    pages: &'a Pages,
    language: Language,
}

impl Renderer<'_> {
    fn for_csrf(&self) -> Self {
        Self { pages: self.pages.csrf.as_deref().unwrap_or(self.pages), ..*self }
    }

    /// The operator's own text comes first, then the translation, and then English.
    fn text(&self, key: &str) -> &str {
        let english = || TEXTS.iter().find(|(known, _)| *known == key).map_or("", |(_, text)| text);
        let own = self.pages.texts.get(key).map(String::as_str);
        own.or_else(|| self.language.translation(key)).unwrap_or_else(english)
    }

    fn message(&self, page: Page) -> String {
        match page {
            Page::BadRequest(reason) => format!("{}{}.", reason[..1].to_ascii_uppercase(), &reason[1..]),
            _ => self.text(&format!("{}.message", page.name_and_icon().0)).to_owned(),
        }
    }

    /// Replaces each `{{key}}` in `markup` with that text, escaped.
    pub fn fill_texts(&self, markup: &str) -> String {
        fill(markup, |key| escape(self.text(key)))
    }

    fn cache(&self) -> &LanguageCache {
        &self.pages.cache.get_or_init(Box::default)[self.language.0]
    }

    /// The texts that a challenge page's script may need to show, as JSON that is safe inside a `script` element.
    pub fn texts_for_script(&self) -> &str {
        let groups = [
            "cookies_off.",
            "failed.",
            "unavailable.",
            "not_sent.",
            "already_sent.",
            "notice.",
            "label.back",
            "label.retry",
        ];
        self.cache().texts_for_script.get_or_init(|| {
            let keys =
                TEXTS.iter().map(|(key, _)| *key).filter(|key| groups.iter().any(|group| key.starts_with(group)));
            json_for_script(&keys.map(|key| (key, self.text(key))).collect())
        })
    }

    fn tag(&self) -> &str {
        self.pages.language.as_deref().unwrap_or(self.language.tag())
    }

    fn dir_attribute(&self) -> &'static str {
        if language::is_right_to_left(self.tag()) { " dir=\"rtl\"" } else { "" }
    }

    /// The heading and the message. With a widget, this opens an element that is closed after the widget.
    fn content(&self, page: Page, title: &str, has_widget: bool) -> String {
        // An operator's template may not set the direction itself.
        let dir = self.dir_attribute();
        let text = format!(
            "<h1 id=\"celwall-title\" tabindex=\"-1\"{dir}>{title}</h1>\n<p id=\"celwall-message\"{dir}>{}</p>",
            escape(&self.message(page))
        );
        if !has_widget {
            return text;
        }
        let without_script = self.fill_texts("<style>#celwall-live{display:none}</style><h1>{{javascript_off.title}}</h1><p>{{javascript_off.message}}</p>");
        format!("<noscript>{without_script}</noscript>\n<div id=\"celwall-live\">\n{text}\n")
    }

    fn lay_out(&self, page: Page, has_widget: bool) -> Layout {
        let (name, icon) = page.name_and_icon();
        let title = escape(self.text(&format!("{name}.title")));
        let (mut layout, mut text) = (Layout::new(), String::new());
        for (before, key) in template::segments(self.pages.template.as_deref().unwrap_or(LAYOUT)) {
            text += before;
            let filled = match key.unwrap_or_default() {
                "language" => escape(self.tag()),
                "dir_attribute" => self.dir_attribute().to_owned(),
                "page" => name.to_owned(),
                "title" => self.pages.texts.get(&format!("{name}.tab_title")).map_or(title.clone(), |own| escape(own)),
                "content" if has_widget => {
                    layout.push((std::mem::take(&mut text) + &self.content(page, &title, true), "widget".to_owned()));
                    "\n</div>".to_owned()
                }
                "content" => self.content(page, &title, false),
                "style" => [STYLE, if has_widget { CHALLENGE_STYLE } else { "" }].concat(),
                "logo" => match self.pages.page_logos.get(name).or(self.pages.logo.as_ref()) {
                    Some(logo) => format!("<img class=\"celwall-logo\" src=\"{}\" alt=\"\">", escape(logo)),
                    None => format!(
                        "<svg class=\"celwall-icon\" viewBox=\"0 0 24 24\" aria-hidden=\"true\"><path d=\"{}\"/></svg>",
                        icon.concat()
                    ),
                },
                detail @ ("status" | "reference_id" | "client_ip" | "time") => {
                    layout.push((std::mem::take(&mut text), detail.to_owned()));
                    continue;
                }
                key => escape(self.text(key)),
            };
            text += &filled;
        }
        layout.push((text, String::new()));
        layout
    }

    pub fn html(&self, page: Page, details: &PageDetails<'_>, widget: Option<Widget<'_>>) -> LocalResponse {
        if page == Page::CsrfBlocked {
            return self.for_csrf().html(Page::Blocked, details, widget);
        }
        let (lay_out, cached) = (|| self.lay_out(page, widget.is_some()), &self.cache().layouts);
        let layout = match (page, &widget) {
            (Page::Blocked, None) => cached[0].get_or_init(lay_out),
            (Page::RateLimited, None) => cached[1].get_or_init(lay_out),
            (Page::Handshake, Some(_)) => cached[2].get_or_init(lay_out),
            (Page::Captcha, Some(_)) => cached[3].get_or_init(lay_out),
            _ => &lay_out(),
        };
        let markup = widget.as_ref().map_or("", |widget| widget.markup);
        let mut body =
            String::with_capacity(markup.len() + layout.iter().map(|(text, _)| text.len() + 40).sum::<usize>());
        for (text, detail) in layout {
            body += text;
            match detail.as_str() {
                "widget" => body += markup,
                "status" => body += &details.status.to_string(),
                "reference_id" => body += details.reference_id,
                "client_ip" => crate::util::address::append(&mut body, details.client),
                "time" => body += &details.time.to_display_string(),
                _ => {}
            }
        }
        let response = LocalResponse::new(details.status, "text/html; charset=utf-8", body);
        // An operator's own template loads whatever the operator likes.
        if self.pages.template.is_some() {
            return response;
        }
        let policy = match widget {
            Some(widget) => Cow::from(["default-src 'none'; base-uri 'none'; ", widget.csp_directives].concat()),
            None => "default-src 'none'; base-uri 'none'; img-src data:; style-src 'unsafe-inline'".into(),
        };
        response.with("Content-Security-Policy", policy)
    }

    pub fn json(&self, page: Page, details: &PageDetails<'_>) -> LocalResponse {
        if page == Page::CsrfBlocked {
            return self.for_csrf().json(Page::Blocked, details);
        }
        let is_challenge = matches!(page, Page::Handshake | Page::Captcha);
        let message = if is_challenge { self.text("notice.open_page").to_owned() } else { self.message(page) };
        let body = json!({
            "error": page.name_and_icon().0,
            // Applications show the message alone, and the visitor needs the id to ask for help.
            "message": format!("{message} {}: {}", self.text("label.reference"), details.reference_id),
            "status": details.status,
            "reference_id": details.reference_id,
            "client_ip": details.client,
            "time": details.time.to_string(),
        });
        LocalResponse::json(details.status, &body)
    }
}
