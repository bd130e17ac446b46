//! The headers of one multipart part.

use super::parameters;

/// Whether a part's content is a field's value or an uploaded file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PartKind {
    /// At least some servers take it for a field.
    Field,
    File,
    /// Its only file name is in RFC 2231's form, which PHP does not read, or it has only a `Content-ID`, which Rack
    /// takes for a name.
    FileOrField,
}

/// A part's header lines, with folded lines joined.
pub struct PartHead(String);

impl PartHead {
    /// Splits a part at its first blank line.
    pub fn split(part: &str) -> (Self, &str) {
        let (mut head, mut length) = (String::new(), 0);
        for line in part.split_inclusive('\n') {
            length += line.len();
            match line.trim_end_matches(['\r', '\n']) {
                "" => break,
                folded if folded.starts_with([' ', '\t']) => head.push_str(folded),
                line => head.extend(["\n", line]),
            }
        }
        (Self(head), &part[length..])
    }

    pub fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let fields = self.0.split('\n').filter_map(|line| line.split_once(':'));
        fields.filter(move |(found, _)| found.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub fn field_names(&self) -> Vec<String> {
        self.values("content-disposition").flat_map(|value| parameters::values(value, "name")).collect()
    }

    pub fn file_names(&self) -> Vec<String> {
        self.values("content-disposition").flat_map(parameters::file_names).collect()
    }

    /// A part counts as a file only if no server could take it for a field. Otherwise a client could keep a field from
    /// being inspected by giving it a file name that the origin does not see.
    pub fn kind(&self) -> PartKind {
        let mut dispositions = self.values("content-disposition");
        match (dispositions.next(), dispositions.next()) {
            (None, _) if self.values("content-id").next().is_some() => PartKind::FileOrField,
            // It has no name, so it cannot be a parameter.
            (None, _) => PartKind::File,
            (Some(only), None) => match parameters::plain_file_name_key(only) {
                Some("filename") => PartKind::File,
                Some(_) => PartKind::FileOrField,
                None => PartKind::Field,
            },
            _ => PartKind::Field,
        }
    }
}
