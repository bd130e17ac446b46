//! `lists:`, written in place or kept in files.

use std::path::Path;
use std::sync::Arc;

use super::environment::setting;
use super::files::Files;
use crate::document::{Fields, Node, Problem, Problems, Value};
use crate::expr::{List, Lists};

const LARGEST_FILE: u64 = 256 << 20;

/// A list that cannot be read is left empty, so that its rules report no second error.
pub fn read(fields: &Fields<'_>, folder: &Path, files: &mut Files, problems: &mut Problems) -> Lists {
    let Some(section) = fields.get("lists") else { return Lists::new() };
    let names: Vec<_> = section.entries(problems).unwrap_or_default().iter().map(|entry| entry.key.as_str()).collect();
    let lists = fields.section("lists", &names, &mut Problems::default());
    let mut read_one = |name: &str| read_list(&setting(&lists, name, problems)?, folder, files, problems);
    names.iter().map(|&name| (name.to_owned(), Arc::new(read_one(name).unwrap_or_default()))).collect()
}

fn read_list(node: &Node, folder: &Path, files: &mut Files, problems: &mut Problems) -> Option<List> {
    if !matches!(node.value, Value::Map(_)) {
        let entries = node.each(problems, |entry, problems| match entry.text(problems)? {
            text if text.is_empty() || text.contains('\n') => {
                problems.refuse(&entry.place, "a list entry is one line, and not empty")
            }
            text => Some(text),
        });
        return entries.map(List::new);
    }
    let name = node.fields(&["file"], problems)?.require("file", problems)?;
    let source = files.text(&folder.join(name.text(problems)?), LARGEST_FILE, Some(&name.place), problems)?;
    let mut list = List::new(source.text.lines().map(without_comment).filter(|entry| !entry.is_empty()));
    list.is_from_blank_file = source.text.trim().is_empty();
    if list.entries().next().is_none() {
        problems.add(Problem::warning(format!("{} has no entries", source.name)).at(&name.place));
    }
    Some(list)
}

/// A `#` starts a comment at the start of a line or after a space.
fn without_comment(line: &str) -> &str {
    let starts_comment = |&at: &usize| at == 0 || line[..at].ends_with(char::is_whitespace);
    line[..memchr::memchr_iter(b'#', line.as_bytes()).find(starts_comment).unwrap_or(line.len())].trim()
}
