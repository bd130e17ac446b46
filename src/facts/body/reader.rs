//! Chooses the parsers for a body's text, by its type and by how it starts, and runs them.

use http::Method;
use http::header::CONTENT_TYPE;

use super::format::{self, Appearance, Formats};
use super::multipart;
use super::text;
use crate::facts::{Head, headers};
use crate::inspection::fields::{
    FieldKind, Form, Json, Searched, Stream, Visitor, Whole, Xml, skip_blanks, starts_container,
};
use crate::util::text::lossy;

/// How much of a body is looked at to tell what it is.
const SNIFFED_LENGTH: usize = 1024;

/// What a request's head says about its body.
pub struct Declaration {
    pub content_type: String,
    pub formats: Formats,
    /// Whether the type says that the body is a file of some kind, which `text/plain` does not.
    pub names_a_file: bool,
    is_post: bool,
    /// A value of up to this length is inspected whole, and a longer one in windows.
    max_length: usize,
}

impl Declaration {
    /// `None` for a file, which is stored whatever it looks like.
    pub fn new(head: Head<'_>, is_api_path: bool, max_length: usize) -> Option<Self> {
        let content_type = headers::joined(head.headers, &CONTENT_TYPE).into_owned();
        let formats = Formats::declared_by(&content_type);
        let names_a_file = formats.is_empty() && format::names_a_file(&content_type);
        // Registries and resumable uploads send the parts of a file with PATCH.
        let is_stored = names_a_file && matches!(*head.method, Method::PUT | Method::PATCH) && !is_api_path;
        let is_post = head.method == Method::POST;
        (!is_stored).then_some(Self { content_type, formats, names_a_file, is_post, max_length })
    }
}

/// Reads one body's text.
pub struct Reader {
    /// The start of the text, until it shows what the body is.
    start: Option<Vec<u8>>,
    streams: Vec<Stream>,
    /// Whether the body looks like a file, even if it is searched for a form's fields.
    is_file: bool,
}

impl Reader {
    pub fn new() -> Self {
        Self { start: Some(Vec::new()), streams: Vec::new(), is_file: false }
    }

    pub fn push(&mut self, slice: &[u8], is_last: bool, declaration: &Declaration, visitor: &mut dyn Visitor) {
        let Some(mut start) = self.start.take() else {
            return self.streams.iter_mut().for_each(|stream| stream.push(slice, is_last, visitor));
        };
        let text = if start.is_empty() {
            slice
        } else {
            start.extend_from_slice(slice);
            &start
        };
        // White space could otherwise push what tells the format out of sight.
        let content = skip_blanks(text);
        let sniffed = &content[..content.len().min(SNIFFED_LENGTH)];
        let is_whole_start = is_last || sniffed.len() == SNIFFED_LENGTH;
        let appearance = match declaration.formats.is_empty() {
            _ if !is_whole_start && (sniffed.len() < 4 || may_be_xml_declaration(sniffed)) => Appearance::Unclear,
            true => format::sniff(&lossy(sniffed)),
            false => Appearance::Fields(declaration.formats),
        };
        let text = &text[(text.len() - content.len()).saturating_sub(SNIFFED_LENGTH)..];
        if appearance == Appearance::Unclear && !is_whole_start {
            self.start = Some(text.to_vec());
            return;
        }
        self.choose_parsers(sniffed, appearance, declaration, visitor);
        self.push(text, is_last, declaration, visitor);
    }

    /// Applications often go by how a body looks and not by its type, so this goes by both.
    fn choose_parsers(&mut self, start: &[u8], appearance: Appearance, body: &Declaration, visitor: &mut dyn Visitor) {
        let max_length = body.max_length;
        let is_untyped = body.content_type.is_empty();
        let has_long_name = !body.names_a_file && format::starts_with_long_name(start);
        let formats = match appearance {
            Appearance::Fields(formats) => formats,
            Appearance::Unclear if start.len() == SNIFFED_LENGTH => Formats::default(),
            Appearance::Unclear | Appearance::File => {
                self.is_file = true;
                // Some origins read a body with no type as a form, however it starts.
                let may_be_form = is_untyped && body.is_post || has_long_name;
                let searched = if may_be_form { Searched::PlainNames } else { Searched::None };
                let form = Form::new(FieldKind::FormOrFile, searched, is_untyped, max_length);
                return self.streams.extend((may_be_form || is_untyped).then(|| Stream::new(form)));
            }
        };
        let is_json = starts_container(start) || formats.json && start.starts_with(b"\"");
        let is_markup = start.starts_with(b"<");
        if text::is_labelled_unreadable(&body.content_type) || is_markup && text::declares_unreadable(start) {
            visitor.unreadable("unsupported character set");
        }
        if start.len() == SNIFFED_LENGTH
            && start.starts_with(b"<?xml")
            && start[5] <= b' '
            && may_be_xml_declaration(start)
        {
            visitor.unreadable("the XML declaration is too long");
        }
        let whole = |kind| Stream::new(Whole::new(kind, max_length));
        let json = |kind| Stream::new(Json::new(kind, max_length));
        if formats.graphql {
            self.streams.extend([whole(FieldKind::Body), json(FieldKind::Body)]);
        }
        if is_json || formats.json && !is_markup {
            self.streams.push(json(FieldKind::Json));
        }
        if is_markup && !formats.graphql {
            // Markup that is not declared as XML may as well be HTML.
            self.streams.push(whole(if formats.xml { FieldKind::XmlDocument } else { FieldKind::Body }));
            self.streams.push(Stream::new(Xml::new(max_length)));
        } else if !is_json && (formats.json || formats.xml) {
            self.streams.push(whole(FieldKind::Body));
        }
        if formats.form || is_untyped {
            let may_be_other = is_json || is_markup || !formats.form || body.formats.is_empty() && !is_untyped;
            let searched = match may_be_other {
                _ if !formats.form && !body.is_post => Searched::None,
                true => Searched::PlainNames,
                false => Searched::All,
            };
            let has_args = body.formats.form || is_untyped;
            self.streams.push(Stream::new(Form::new(FieldKind::Form, searched, has_args, max_length)));
        }
        if formats.multipart {
            self.streams.push(multipart::parser(&body.content_type, max_length));
        }
    }

    /// Whether later text can add nothing.
    pub fn is_done(&self) -> bool {
        self.start.is_none() && self.streams.is_empty()
    }

    pub fn has_fields(&self) -> bool {
        self.start.is_none() && !self.is_file
    }

    pub fn is_file(&self) -> bool {
        self.is_file
    }

    pub fn is_inside_upload(&self) -> bool {
        self.streams.iter().any(|stream| stream.parser.is_inside_upload())
    }

    pub fn pending_bytes(&self) -> usize {
        self.start.as_ref().map_or(0, Vec::len) + self.streams.iter().map(Stream::pending_bytes).max().unwrap_or(0)
    }

    pub fn preview(&self, visitor: &mut dyn Visitor) {
        self.streams.iter().for_each(|stream| stream.parser.preview(visitor));
    }
}

/// Whether the text is the start of `<?xml ...?>`, which may name a character set.
fn may_be_xml_declaration(start: &[u8]) -> bool {
    start.starts_with(b"<?") && !start.contains(&b'>')
}
