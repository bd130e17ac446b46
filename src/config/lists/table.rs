//! Takes the addresses out of a list's lines, which may have comments or other columns too, such as a country.

use std::borrow::Cow;

use super::scan::{Layout, Line, Scan, is_address};
use crate::util::address::{self, IpRange};

/// What a spreadsheet's only column may be called. Any other first line could be a string that the list is to hold.
const COLUMN_NAMES: [&str; 9] = ["ip", "ips", "ipaddress", "address", "cidr", "network", "prefix", "range", "subnet"];
/// How many rows after a header are searched for the column of addresses.
const SAMPLE_ROWS: usize = 10;

/// How a list's rows are divided, and which column has the address.
#[derive(Clone, Copy)]
struct Columns {
    separators: &'static [char],
    address: usize,
}

impl Columns {
    const FIRST: Self = Self { separators: &['\t', ',', ';'], address: 0 };

    /// Gives `None` unless `first` is a header row.
    fn under<'a>(first: &str, rows: impl Iterator<Item = Line<'a>>) -> Option<Self> {
        let separator = Self::FIRST.separators.iter().find(|separator| first.contains(**separator));
        let separators = separator.map_or(Self::FIRST.separators, std::slice::from_ref);
        let columns = Self { separators, address: 0 };
        // A first row whose address is mistyped is not a header.
        if columns.cells(first).any(|cell| cell.starts_with(|c: char| c.is_ascii_digit()) || cell.contains("::")) {
            return None;
        }
        let mut rows = rows.filter(|row| !columns.is_comment(row.text)).take(SAMPLE_ROWS);
        if !columns.has_several(first) {
            let is_name = COLUMN_NAMES.contains(&&*first.to_ascii_lowercase().replace(['"', ' ', '_'], ""));
            return (is_name && rows.any(|row| Self::FIRST.address_in(row.text).is_some())).then_some(Self::FIRST);
        }
        let mut rows = rows.filter(|row| columns.has_several(row.text));
        Some(Self { address: rows.find_map(|row| columns.cells(row.text).position(is_address))?, ..columns })
    }

    fn cells(self, row: &str) -> impl Iterator<Item = &str> {
        // Some block lists comment with semicolons, as in `192.0.2.0/24 ; SBL1`.
        let comment = row.find(';').filter(|&at| self.address == 0 && row[..at].ends_with(char::is_whitespace));
        let mut is_quoted = false;
        let ends_cell = move |character| {
            is_quoted ^= character == '"';
            self.separators.contains(&character) && (character == '\t' || !is_quoted)
        };
        row[..comment.unwrap_or(row.len())].trim_end().split(ends_cell).map(|cell| cell.trim().trim_matches('"').trim())
    }

    fn has_several(self, row: &str) -> bool {
        self.cells(row).nth(1).is_some()
    }

    /// Where semicolons separate the columns, a row's first cell may be empty.
    fn is_comment(self, row: &str) -> bool {
        row.starts_with(';') && (self.address == 0 || self.address_in(row).is_none())
    }

    fn address_in(self, row: &str) -> Option<Cow<'_, str>> {
        let mut cells = self.cells(row).skip(self.address);
        let first = cells.next().filter(|cell| is_address(cell))?;
        let Some(last) = cells.next().filter(|cell| is_address(cell)) else { return Some(first.into()) };
        // The row may be a range, and its first address alone would be wrong. DShield gives the prefix length next, but
        // in another list that number may be a count.
        let block = format!("{first}/{}", cells.next()?);
        let range = IpRange::new(address::parse(first)?, address::parse(last)?).ok()?;
        (IpRange::parse(&block)? == range).then_some(block.into())
    }

    /// The part of a row without an address that an error should quote.
    fn culprit(self, row: &str) -> &str {
        self.cells(row).nth(self.address).filter(|cell| !cell.is_empty() && !is_address(cell)).unwrap_or(row)
    }
}

pub fn scan<'a>(lines: impl Iterator<Item = Line<'a>> + Clone) -> Scan {
    let mut scan = Scan::default();
    let mut others = lines.clone().skip_while(|line| Columns::FIRST.is_comment(line.text));
    let Some(first) = others.next() else { return scan };
    // Tor's `exit-addresses` has several lines for each relay.
    if first.text.starts_with("ExitNode ") {
        for line in others {
            match line.text.strip_prefix("ExitAddress ").and_then(|rest| rest.split(' ').next()) {
                Some(entry) if is_address(entry) => scan.push(entry),
                Some(entry) => scan.reject(entry, || line.number),
                None => {}
            }
        }
        return scan;
    }
    // StopForumSpam's `bannedips.csv` is one row of addresses. Just two could be the ends of a range.
    let cells = || Columns::FIRST.cells(first.text).filter(|cell| !cell.is_empty());
    if others.clone().next().is_none() && cells().nth(2).is_some() && cells().all(is_address) {
        cells().for_each(|cell| scan.push(cell));
        return scan;
    }

    let under_header = Columns::under(first.text, others);
    let columns = under_header.unwrap_or(Columns::FIRST);
    let mut with_columns = 0;
    let mut is_table = true;
    // Files that are joined repeat their header.
    for Line { number, text } in lines.filter(|line| under_header.is_none() || line.text != first.text) {
        if is_address(text) {
            scan.push(text);
        } else if let Some(entry) = columns.address_in(text) {
            scan.push(&entry);
            with_columns += usize::from(columns.has_several(text));
        } else if !columns.is_comment(text) && columns.cells(text).any(|cell| !cell.is_empty()) {
            scan.reject(columns.culprit(text), || number);
            is_table &= columns.has_several(text);
        }
    }
    if is_table && with_columns > scan.found / 2 {
        scan.layout = Layout::Table;
    }
    scan
}
