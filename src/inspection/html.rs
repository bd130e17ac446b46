//! Finds HTML that can run script.
//!
//! The value may land between tags or inside any kind of attribute, and a browser may parse it twice. So this keeps no
//! parser state: it reads a tag's name at every `<` and an attribute at every `=`, wherever they stand. Markup that can
//! run no script, such as `<p style="color: red">`, passes.

use memchr::memmem;

use super::Reason;
use super::budget::Budget;
use super::entities::Unescaped;

/// What follows `on` in the names of event handlers. Each entry is a prefix, which covers a family such as `mouse...`.
#[rustfmt::skip]
const EVENTS: &[&str] = &[
    "abort", "activate", "after", "animation", "auxclick", "before", "begin", "blur", "bounce", "cancel", "canplay", "change",
    "click", "close", "command", "composition", "content", "context", "copy", "cuechange", "cut", "dblclick", "deactivate",
    "drag", "drop", "durationchange", "emptied", "end", "error", "finish", "focus", "form", "fullscreen", "gesture",
    "gotpointer", "hashchange", "input", "invalid", "key", "languagechange", "load", "lostpointer", "message", "mouse", "moz",
    "offline", "online", "page", "paste", "pause", "play", "pointer", "popstate", "progress", "propertychange", "ratechange",
    "readystatechange", "rejection", "repeat", "reset", "resize", "scroll", "search", "securitypolicy", "seek", "select",
    "show", "slotchange", "stalled", "start", "storage", "submit", "suspend", "timeupdate", "toggle", "touch", "transition",
    "unhandled", "unload", "volumechange", "waiting", "webkit", "wheel",
];
/// The longest tag or attribute name that matters, and how far into an attribute's value a call is looked for.
const MAX_NAME_LENGTH: usize = 40;
const HANDLER_WINDOW: usize = 64;
/// How much of a `<link>` tag is read.
const MAX_TAG_LENGTH: usize = 1024;

const SCRIPT_URL: Reason = "URL that runs script";
const REMOTE_STYLE: Reason = "style sheet from another site";

fn is_blank(byte: u8) -> bool {
    byte <= b' '
}

fn is_quote(byte: u8) -> bool {
    matches!(byte, b'"' | b'\'' | b'`')
}

/// A tag's or an attribute's name in lower case, without a namespace. Old browsers skip NUL bytes in it.
struct Name {
    bytes: [u8; MAX_NAME_LENGTH],
    length: usize,
}

impl Name {
    fn is_part(byte: u8) -> bool {
        byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b':' | b'.' | 0)
    }

    fn new(written: &[u8]) -> Self {
        let mut name = Self { bytes: [0; MAX_NAME_LENGTH], length: 0 };
        for &byte in written {
            match byte {
                b':' => name.length = 0,
                1.. if name.length < MAX_NAME_LENGTH => {
                    name.bytes[name.length] = byte.to_ascii_lowercase();
                    name.length += 1;
                }
                _ => {}
            }
        }
        name
    }

    fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

struct Scanner<'a> {
    value: &'a [u8],
    /// Whether something like a tag has opened earlier in the value.
    has_tag: bool,
    /// How far CSS has been read. Reading none of it twice keeps the scan linear.
    css_end: usize,
    budget: &'a mut Budget,
}

pub fn find(value: &[u8], budget: &mut Budget) -> Option<Reason> {
    let mut scanner = Scanner { value, has_tag: false, css_end: 0, budget };
    for at in memchr::memchr2_iter(b'<', b'=', value) {
        scanner.budget.spend(2);
        let reason = if value[at] == b'<' { scanner.tag(at + 1) } else { scanner.attribute(at) };
        if reason.is_some() || scanner.budget.is_spent() {
            return reason;
        }
    }
    None
}

impl Scanner<'_> {
    /// `start` is just after a `<`.
    fn tag(&mut self, start: usize) -> Option<Reason> {
        let is_instruction = self.value.get(start) == Some(&b'?');
        let text = &self.value[start + usize::from(is_instruction)..];
        let (written, rest) = text.split_at(text.iter().take_while(|byte| Name::is_part(**byte)).count());
        if written.is_empty() || rest.first().is_some_and(|next| !is_blank(*next) && !b"/>".contains(next)) {
            return None;
        }
        self.has_tag = true;
        // With no attributes these load nothing, and `List<Object>` is not markup.
        let has_attributes =
            || rest.iter().find(|byte| !is_blank(**byte) && **byte != b'/').is_some_and(|next| *next != b'>');
        match Name::new(written).as_bytes() {
            b"xml-stylesheet" | b"import" if is_instruction => Some("processing instruction that loads code"),
            _ if is_instruction => None,
            b"script" => Some("script element"),
            b"iframe" => Some("element that embeds another document"),
            b"frame" | b"object" | b"embed" | b"applet" | b"vmlframe" if has_attributes() => {
                Some("element that embeds another document")
            }
            b"base" if has_attributes() => Some("base element, which redirects the page's scripts"),
            b"link" => self.link(rest),
            b"style" => {
                let start = self.value.len() - rest.len();
                self.css(start, |css| {
                    memchr::memchr_iter(b'<', css)
                        .find(|&at| css[at..].get(..7).is_some_and(|tag| tag.eq_ignore_ascii_case(b"</style")))
                })
            }
            _ => None,
        }
    }

    fn link(&mut self, rest: &[u8]) -> Option<Reason> {
        let tag = rest.iter().take(MAX_TAG_LENGTH).take_while(|byte| !b"<>".contains(byte));
        let tag: Vec<u8> =
            tag.filter(|byte| !is_blank(**byte) && !is_quote(**byte)).map(u8::to_ascii_lowercase).collect();
        self.budget.spend(8 + tag.len() / 2);
        let has = |part: &[u8]| tag.windows(part.len()).any(|window| window == part);
        if has(b"rel=import") {
            return Some("element that embeds another document");
        }
        (has(b"rel=stylesheet") && (has(b"href=//") || has(b"href=http"))).then_some(REMOTE_STYLE)
    }

    /// `equals` is the position of a `=`.
    fn attribute(&mut self, equals: usize) -> Option<Reason> {
        let before = &self.value[..equals];
        let before = &before[..before.len() - before.iter().rev().take_while(|byte| is_blank(**byte)).count()];
        let (outside, written) =
            before.split_at(before.len() - before.iter().rev().take_while(|byte| Name::is_part(**byte)).count());
        // An attribute starts after white space, a slash or the quote that ends the one before.
        let separator = outside.last().copied();
        if written.len() < 2 || separator.is_some_and(|byte| !is_blank(byte) && !is_quote(byte) && byte != b'/') {
            return None;
        }
        let after = &self.value[equals + 1..];
        let after = &after[after.iter().take_while(|byte| is_blank(**byte)).count()..];
        let quote = after.first().copied().filter(|byte| is_quote(*byte));
        let content = &after[usize::from(quote.is_some())..];
        match Name::new(written).as_bytes() {
            [b'o', b'n', event @ ..] if event.len() >= 3 => {
                self.budget.spend(8);
                let calls = || content.iter().take(HANDLER_WINDOW).any(|byte| b"(`".contains(byte));
                let is_known = || EVENTS.iter().any(|known| event.starts_with(known.as_bytes()));
                // A path such as `/onerror=redirect/a.png` has none of these signs.
                let is_attribute = self.has_tag
                    || outside
                        .iter()
                        .rev()
                        .find(|byte| **byte != b'/')
                        .is_some_and(|byte| is_blank(*byte) || is_quote(*byte));
                let is_handler = if is_known() { is_attribute || calls() } else { self.has_tag && calls() };
                is_handler.then_some("event handler attribute")
            }
            b"src" | b"srcset" | b"poster" | b"background" | b"dynsrc" | b"lowsrc" => self.url(content, true),
            b"href" | b"action" | b"formaction" | b"data" | b"code" | b"codebase" | b"to" | b"from" | b"by"
            | b"values" | b"folder" | b"handler" | b"datasrc" => self.url(content, false),
            b"srcdoc" | b"dataformatas" => Some("attribute that holds a document"),
            b"http-equiv" => {
                let is = |word: &[u8]| content.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
                (is(b"refresh") || is(b"set-cookie") || is(b"link"))
                    .then_some("meta element that redirects or sets a header")
            }
            b"attributename" => content
                .get(..2)
                .is_some_and(|start| start.eq_ignore_ascii_case(b"on"))
                .then_some("event handler attribute"),
            b"style" => self.css(self.value.len() - content.len(), |css| match quote {
                Some(quote) => memchr::memchr(quote, css),
                None => memchr::memchr(b'>', css),
            }),
            _ => None,
        }
    }

    /// `is_image` tells whether the attribute loads an image. Script inside an SVG image does not run.
    fn url(&mut self, content: &[u8], is_image: bool) -> Option<Reason> {
        let mut start = [0; 24];
        let characters = self.budget.limit(Unescaped::new(content)).filter(|byte| !is_blank(*byte));
        let mut characters = characters.map(|byte| byte.to_ascii_lowercase()).peekable();
        characters.peek().filter(|first| b"jvldm".contains(first))?;
        start.iter_mut().zip(characters).for_each(|(slot, byte)| *slot = byte);
        let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| start.starts_with(prefix.as_bytes()));
        let is_inert_data = || match starts(&["data:image/svg"]) {
            true => is_image,
            false => starts(&[
                "data:image/",
                "data:audio/",
                "data:video/",
                "data:font/",
                "data:text/plain",
                "data:text/csv",
                "data:application/pdf",
                "data:application/octet",
            ]),
        };
        let runs = starts(&["javascript:", "vbscript:", "livescript:", "mocha:", "view-source:"])
            || starts(&["data:"]) && !is_inert_data();
        runs.then_some(SCRIPT_URL)
    }

    /// Reads the CSS that starts at `start`. `find_end` gives its length, if it ends before the value does.
    fn css(&mut self, start: usize, find_end: impl FnOnce(&[u8]) -> Option<usize>) -> Option<Reason> {
        let css = &self.value[start..];
        if start < self.css_end {
            return None;
        }
        let css = &css[..find_end(css).unwrap_or(css.len())];
        self.css_end = start + css.len();
        self.budget.spend(css.len() / 16);
        // Every form below needs one of these, unless it is hidden behind an escape.
        memchr::memchr3(b'(', b'@', b'\\', css).or_else(|| memchr::memchr(b'&', css))?;
        self.budget.spend(16 + css.len() / 2);
        let css = normalise_css(css);
        let has = |part: &str| memmem::find(&css, part.as_bytes()).is_some();
        if has("expression(") || has("javascript:") || has("vbscript:") || has("-moz-binding:") || has("behavior:url") {
            return Some("CSS that runs script");
        }
        ["@import//", "@importhttp", "@importurl(//", "@importurl(http"].into_iter().any(has).then_some(REMOTE_STYLE)
    }
}

/// CSS in lower case, with its escapes undone and without comments, quotes or white space.
fn normalise_css(written: &[u8]) -> Vec<u8> {
    let decoded: Vec<u8> = Unescaped::new(written).collect();
    let (mut css, mut rest) = (Vec::with_capacity(decoded.len()), &decoded[..]);
    while let [first, tail @ ..] = rest {
        let mut byte = *first;
        rest = tail;
        if byte == b'/' && tail.starts_with(b"*") {
            rest = tail[1..].windows(2).position(|pair| pair == b"*/").map_or(&[], |end| &tail[end + 3..]);
            continue;
        }
        if byte == b'\\' {
            let digits = tail.iter().take(6).map_while(|digit| char::from(*digit).to_digit(16));
            let (code, length) = digits.fold((0, 0), |(code, length), digit| (code * 16 + digit, length + 1));
            (byte, rest) = (u8::try_from(code).unwrap_or(b'?'), &tail[length..]);
        }
        if !is_blank(byte) && !is_quote(byte) {
            css.push(byte.to_ascii_lowercase());
        }
    }
    css
}

#[cfg(test)]
mod tests {
    use crate::inspection::{Attack, assert_detects};

    #[test]
    fn active_markup_is_told_from_formatting() {
        let hostile = ["<script>alert(1)</script>", "<img src=x onerror=alert(1)>", "\" onfocus=\"alert(1)"];
        assert_detects(Attack::Xss, &hostile, &["<b>bold</b>", "a < b and c > d", "Ann <ann@a.test>", "online=yes"]);
    }
}
