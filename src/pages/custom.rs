//! Applies the vendor's custom page sets to a domain's pages.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;

use super::{LocalResponse, Page, PageDetails, Pages, Renderer, Widget};

/// The pages that a set can change, under the vendor's names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CustomPageKind {
    Block,
    BlockCsrf,
    Captcha,
    CookieDisabled,
    Handshake,
    JavascriptDisabled,
}

/// One page of a set. A field that is empty is left as the file has it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct CustomPage {
    pub enabled: bool,
    /// A `data:` URL, which the API has checked.
    logo: Arc<str>,
    /// The heading on the page.
    header: String,
    /// The title of the browser's tab.
    title: String,
    text: String,
    /// What is shown after a wrong answer to a captcha.
    error: String,
}

impl CustomPageKind {
    /// The page that shows it. Two kinds are only messages within a challenge page.
    pub fn page(self) -> Page {
        match self {
            Self::Block => Page::Blocked,
            Self::BlockCsrf => Page::CsrfBlocked,
            Self::Captcha => Page::Captcha,
            Self::CookieDisabled => Page::CookiesOff,
            Self::Handshake => Page::Handshake,
            Self::JavascriptDisabled => Page::JavascriptOff,
        }
    }
}

impl Pages {
    /// These pages, with the changes that the enabled pages of a set make.
    pub fn with_custom(&self, set: &BTreeMap<CustomPageKind, CustomPage>) -> Self {
        let mut pages = Self { cache: Default::default(), ..self.clone() };
        // `Block` comes first, so the page for CSRF takes from it what it does not set itself.
        for (kind, page) in set.iter().filter(|(_, page)| page.enabled) {
            if *kind == CustomPageKind::BlockCsrf {
                let mut csrf = pages.clone();
                csrf.apply(*kind, page);
                pages.csrf = Some(csrf.into());
            } else {
                pages.apply(*kind, page);
            }
        }
        pages
    }

    fn apply(&mut self, kind: CustomPageKind, page: &CustomPage) {
        // The vendor's block page also stands for our page for a rate limit.
        let is_block = matches!(kind, CustomPageKind::Block | CustomPageKind::BlockCsrf);
        for own in [kind.page()].into_iter().chain(is_block.then_some(Page::RateLimited)) {
            let (name, _) = own.name_and_icon();
            let texts = [
                (format!("{name}.title"), &page.header),
                (format!("{name}.tab_title"), &page.title),
                (format!("{name}.message"), &page.text),
                ("notice.wrong".to_owned(), &page.error),
            ];
            self.texts
                .extend(texts.into_iter().filter(|(_, text)| !text.is_empty()).map(|(key, text)| (key, text.clone())));
            if !page.logo.is_empty() {
                self.page_logos.insert(name, page.logo.clone());
            }
        }
    }
}

impl Renderer<'_> {
    /// A page for an operator to look at. The captcha's shows the notice for a wrong answer in place of its controls.
    pub fn preview(&self, page: Page, details: &PageDetails<'_>) -> LocalResponse {
        let markup = self.fill_texts("<p id=\"celwall-notice\">{{notice.wrong}}</p>");
        self.html(page, details, (page == Page::Captcha).then_some(Widget { markup: &markup, csp_directives: "" }))
    }
}
