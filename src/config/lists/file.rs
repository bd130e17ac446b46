//! Makes a list from a file. Unless the file is one of addresses, each line is an entry.

use std::path::Path;

use super::json::BadJson;
use super::scan::{Layout, Scan};
use super::text::ListText;
use crate::document::{Location, Problem, Problems};
use crate::expr::{List, NonAddress};

/// What `format` says that a file holds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    Addresses,
    Lines,
}

/// Without a `format`, the file's content decides. Problems point at `named_at`.
pub fn read(
    path: &Path,
    bytes: Vec<u8>,
    format: Option<Format>,
    named_at: &Location,
    problems: &mut Problems,
) -> Option<List> {
    let name = path.display().to_string();
    let text = match ListText::decode(bytes) {
        Ok(text) => text,
        Err(error) => return problems.refuse(named_at, format!("cannot read {name}: {error}")),
    };
    let mut list = match text.scan() {
        Ok(scan) if format != Some(Format::Lines) && holds_addresses(&scan, &text, path, format) => {
            if let Some(skipped) = scan.skipped(&name) {
                problems.add(Problem::warning(skipped).at(named_at));
            }
            let mut list = List::new(scan.entries.lines());
            list.is_extracted = format.is_none() && !list.entries().eq(text.lines().map(|line| line.text));
            list
        }
        scanned => {
            if let Err(cause) = text.check_encoding(text.lines()) {
                problems.add(Problem::error(format!("{name}, {cause}")).at(named_at).help("save the file as UTF-8"));
                return None;
            }
            let first_bad = match scanned {
                _ if format == Some(Format::Lines) => None,
                Ok(scan) => scan.first_bad(&name),
                Err(BadJson::Malformed(error)) => {
                    Some(NonAddress::because(format!("{name} is not valid JSON: {error}")))
                }
                Err(BadJson::ErrorMessage) => None,
            };
            let first_line =
                || text.lines().find_map(|line| Some(NonAddress::check(line.text)?.at(&name, line.number)));
            let non_address = first_bad.or_else(first_line);
            if let Some(bad) = non_address.as_ref().filter(|_| format == Some(Format::Addresses)) {
                return problems.refuse(named_at, bad.to_string());
            }
            List::new(text.lines().map(|line| line.text)).with_non_address(non_address)
        }
    };
    list.is_from_blank_file = text.as_str().trim().is_empty();
    if list.entries().next().is_none() {
        problems.add(Problem::warning(format!("{name} has no entries")).at(named_at));
    }
    Some(list)
}

/// A file without any address is an empty list only if it cannot be meant as strings, as `["a"]` and `;a` can.
fn holds_addresses(scan: &Scan, text: &ListText, path: &Path, format: Option<Format>) -> bool {
    let is_empty_list = || match scan.layout {
        Layout::Json => path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json")),
        Layout::Lines | Layout::Table => text.lines().all(|line| line.text.starts_with("; ")),
    };
    scan.is_address_list() && (scan.found > 0 || format == Some(Format::Addresses) || is_empty_list())
}
