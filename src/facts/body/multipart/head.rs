//! The headers of one multipart part.

use std::borrow::Cow;

use super::parameters;
use crate::facts::body::is_labelled_wide;
use crate::inspection::fields::FieldKind;

/// The values of the headers that matter, with folded lines joined.
#[derive(Default)]
pub struct PartHead<'a> {
    pub dispositions: Vec<Cow<'a, str>>,
    pub types: Vec<Cow<'a, str>>,
    /// The values of `Content-Transfer-Encoding`.
    pub codings: Vec<Cow<'a, str>>,
    /// The value of `Content-ID`.
    pub id: Option<&'a str>,
}

/// The length of a part's headers, with the blank line after them.
pub fn length(part: &[u8]) -> usize {
    let mut start = 0;
    for end in memchr::memchr_iter(b'\n', part).map(|at| at + 1) {
        if part[std::mem::replace(&mut start, end)..end].iter().all(|byte| matches!(byte, b'\r' | b'\n')) {
            return end;
        }
    }
    part.len()
}

impl<'a> PartHead<'a> {
    pub fn parse(mut rest: &'a str) -> Self {
        let mut head = Self::default();
        while !rest.is_empty() {
            let mut ends = memchr::memchr_iter(b'\n', rest.as_bytes()).map(|at| at + 1).peekable();
            let first_end = ends.peek().copied();
            let end = ends.find(|&end| !rest[end..].starts_with([' ', '\t'])).unwrap_or(rest.len());
            head.add(&rest[..end], first_end.is_some_and(|first_end| end > first_end));
            rest = &rest[end..];
        }
        head
    }

    fn add(&mut self, header: &'a str, is_folded: bool) {
        let Some(colon) = header.bytes().position(|byte| byte == b':') else { return };
        let name = header[..colon].trim();
        let is = |wanted: &str| name.eq_ignore_ascii_case(wanted);
        if is("content-id") {
            self.id = Some(&header[colon + 1..]);
        }
        let lists = [
            ("content-disposition", &mut self.dispositions),
            ("content-type", &mut self.types),
            ("content-transfer-encoding", &mut self.codings),
        ];
        let Some((_, values)) = lists.into_iter().find(|(name, _)| is(name)) else { return };
        let value = header[colon + 1..].trim_end_matches(['\r', '\n']);
        values.push(if is_folded { value.lines().collect::<String>().into() } else { value.into() });
    }

    /// Whether some servers decode the content before they use it.
    pub fn is_encoded(&self) -> bool {
        let is_plain = |coding: &str| ["7bit", "8bit", "binary"].iter().any(|plain| coding.eq_ignore_ascii_case(plain));
        self.codings.iter().any(|coding| !is_plain(coding.trim()))
            || self.types.iter().any(|value| is_labelled_wide(value))
    }

    pub fn field_names(&self) -> Vec<String> {
        self.dispositions.iter().flat_map(|value| parameters::values(value, "name")).collect()
    }

    pub fn file_names(&self) -> Vec<String> {
        self.dispositions.iter().flat_map(|value| parameters::file_names(value)).collect()
    }

    /// `None` for a file. A part counts as one only if no server could take it for a field. Otherwise a client could
    /// keep a field from being inspected by giving it a file name that the origin does not see.
    pub fn kind(&self) -> Option<FieldKind> {
        match &self.dispositions[..] {
            // Rack takes a `Content-ID` for a name. With no name at all, a part cannot be a parameter.
            [] => self.id.map(|_| FieldKind::FormOrFile),
            [only] => match parameters::plain_file_name_key(only) {
                Some("filename") => None,
                // Its only file name is in RFC 2231's form, which PHP does not read.
                Some(_) => Some(FieldKind::FormOrFile),
                None => Some(FieldKind::Form),
            },
            _ => Some(FieldKind::Form),
        }
    }
}
