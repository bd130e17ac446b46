//! The result of looking for addresses in a list's text.

use crate::expr::NonAddress;
use crate::util::address::IpRange;

/// RFC 8805 has a reader skip a malformed row. With more than one such row in this many, the text is not a table.
const ROWS_PER_MALFORMED_ROW: usize = 10;

#[derive(Clone, Copy)]
pub struct Line<'a> {
    pub number: usize,
    pub text: &'a str,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Layout {
    #[default]
    Lines,
    /// Most rows have other columns beside the address.
    Table,
    Json,
}

/// The addresses in a list, and the rows that should have held one and did not.
#[derive(Default)]
pub struct Scan {
    pub layout: Layout,
    /// One on each line.
    pub entries: String,
    pub found: usize,
    bad: usize,
    /// The line number and the text.
    first_bad: Option<(usize, String)>,
}

pub(super) fn is_address(text: &str) -> bool {
    IpRange::parse(text).is_some()
}

impl Scan {
    pub(super) fn push(&mut self, entry: &str) {
        self.entries.extend([entry, "\n"]);
        self.found += 1;
    }

    /// `line_number` is called only for the first bad row.
    pub(super) fn reject(&mut self, text: &str, line_number: impl FnOnce() -> usize) {
        self.first_bad.get_or_insert_with(|| (line_number(), text.to_owned()));
        self.bad += 1;
    }

    /// Whether the addresses that were found are the list's entries. Otherwise it is a list of strings.
    pub fn is_address_list(&self) -> bool {
        match self.layout {
            Layout::Lines => self.bad == 0,
            Layout::Table => self.bad <= (self.found + self.bad) / ROWS_PER_MALFORMED_ROW,
            Layout::Json => true,
        }
    }

    /// `source` is what messages call the list's text.
    pub fn first_bad(&self, source: &str) -> Option<NonAddress> {
        let (number, entry) = self.first_bad.as_ref()?;
        let is_exception = self.found > 0 && self.found >= self.bad;
        Some(NonAddress { is_exception, ..NonAddress::new(entry).at(source, *number) })
    }

    /// The warning about the rows that an address list leaves out, if there are any.
    pub fn skipped(&self, source: &str) -> Option<String> {
        Some(format!("skipped {} of {} rows; {}", self.bad, self.found + self.bad, self.first_bad(source)?))
    }
}
