//! Keeps what the rules read of a body's arguments and uploads, in memory that does not grow with the body.
//!
//! An argument that no rule names is dropped, so padding cannot push out the others. Of a value that is too long to
//! keep, rules still know the start, and which of the texts that they search for it has.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use aho_corasick::{AhoCorasick, PatternID};
use foldhash::HashSet;

use super::parameters::{Parameter, Parameters, container_name};
use crate::inspection::fields::Window;
use crate::inspection::fields::names::loose_name;
use crate::util::text::lossy;

/// How much of each value is kept even after long values have used up their room.
const MIN_KEPT_LENGTH: usize = 256;

/// Which arguments some rules read.
#[derive(Debug, Default)]
pub struct ArgNeeds {
    /// The loose names of those that the rules name.
    pub names: HashSet<String>,
    /// Whether they list the names, or test for one that is computed.
    pub all_names: bool,
    /// Whether they read a value under a name that is computed.
    pub all_values: bool,
    /// The texts that they compare values with or search them for, in lower case.
    pub literals: BTreeSet<Vec<u8>>,
    search: OnceLock<Option<AhoCorasick>>,
}

impl ArgNeeds {
    pub fn everything() -> Self {
        Self { all_names: true, all_values: true, ..Self::default() }
    }

    pub fn add(&mut self, other: &Self) {
        self.names.extend(other.names.iter().cloned());
        self.all_names |= other.all_names;
        self.all_values |= other.all_values;
        self.literals.extend(other.literals.iter().cloned());
    }

    /// Few requests have a value that needs this, so it is built on first use.
    fn search(&self) -> Option<&AhoCorasick> {
        self.search
            .get_or_init(|| AhoCorasick::builder().ascii_case_insensitive(true).build(&self.literals).ok())
            .as_ref()
    }
}

/// Which of the rules' literals occur in text that was not kept. The default is for text of which nothing is known.
#[derive(Default)]
pub struct Mentions {
    needs: Option<Arc<ArgNeeds>>,
    found: HashSet<PatternID>,
}

impl Mentions {
    fn search(&mut self, text: &[u8]) {
        if let Some(search) = self.needs.as_deref().and_then(ArgNeeds::search) {
            self.found.extend(search.find_overlapping_iter(text).map(|found| found.pattern()));
        }
    }

    /// False only if the text is known not to contain `literal`, in any ASCII case.
    pub fn may_contain(&self, literal: &[u8]) -> bool {
        let search = self.needs.as_deref().and_then(ArgNeeds::search);
        let id =
            search.and_then(|search| search.find_overlapping_iter(literal).find(|found| found.len() == literal.len()));
        id.is_none_or(|id| self.found.contains(&id.pattern()))
    }
}

/// The arguments and uploads of one body.
pub struct Args {
    needs: Arc<ArgNeeds>,
    pub kept: Parameters,
    /// The arguments that had begun and not ended when the rules first ran.
    pub previews: Parameters,
    /// In lower case and without the dot. A file that has no extension gives an empty one.
    pub upload_extensions: BTreeSet<String>,
    /// In lower case and without parameters.
    pub upload_content_types: BTreeSet<String>,
    /// The bytes that are left for names and the starts of values, for the rest of long values, and for uploads.
    room_for_entries: usize,
    room_for_text: usize,
    room_for_uploads: usize,
    /// The bytes that are left for stray arguments that no rule names.
    room_for_strays: usize,
    has_dropped_names: bool,
    has_dropped_uploads: bool,
    is_unreadable: bool,
    has_changed: bool,
}

impl Args {
    /// A body of up to `limit` bytes loses nothing.
    pub fn new(needs: Arc<ArgNeeds>, limit: usize) -> Self {
        Self {
            needs,
            kept: Parameters::default(),
            previews: Parameters::default(),
            upload_extensions: BTreeSet::new(),
            upload_content_types: BTreeSet::new(),
            room_for_entries: limit + 1,
            room_for_text: limit,
            room_for_uploads: limit,
            room_for_strays: limit + 1,
            has_dropped_names: false,
            has_dropped_uploads: false,
            is_unreadable: false,
            has_changed: false,
        }
    }

    /// Whether the body may have arguments under names that `kept` lacks.
    pub fn lacks_names(&self) -> bool {
        self.is_unreadable || self.has_dropped_names
    }

    /// Whether the body may have values under this loose name that `kept` has no trace of.
    pub fn lacks_values_of(&self, loose_name: &str) -> bool {
        self.is_unreadable || self.has_dropped_names && !self.needs.names.contains(loose_name)
    }

    pub fn lacks_uploads(&self) -> bool {
        self.has_dropped_uploads
    }

    /// Whether anything that a rule reads has changed since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    pub(super) fn set_unreadable(&mut self, may_have_uploads: bool) {
        self.has_changed |= !self.is_unreadable;
        self.is_unreadable = true;
        self.has_dropped_uploads |= may_have_uploads;
    }

    pub(super) fn add_upload(&mut self, extensions: Vec<String>, types: &[String]) {
        for (known, texts) in [(&mut self.upload_extensions, &extensions[..]), (&mut self.upload_content_types, types)]
        {
            for text in texts {
                if known.contains(text) {
                    continue;
                }
                self.has_changed = true;
                if take_room(&mut self.room_for_uploads, text.len() + 1) {
                    known.insert(text.clone());
                } else {
                    self.has_dropped_uploads = true;
                }
            }
        }
    }

    pub(super) fn add_preview(&mut self, name: &[u8], text: &[u8]) {
        self.previews.add(&lossy(name), lossy(text).into_owned());
    }

    pub(super) fn clear_previews(&mut self) {
        self.previews = Parameters::default();
    }

    /// Adds an argument that may be none, such as what a form's parser finds in a file. A long file has so many of
    /// those that they get room of their own, after which only the ones that rules name are kept.
    pub(super) fn add_stray(&mut self, name: &[u8], is_hidden: bool, text: &[u8], window: Option<&Window<'_>>) {
        let name = lossy(name);
        let loose_name = loose_name(&name);
        let cost = 1 + name.len() + text.len();
        let has_room = window.is_none() && take_room(&mut self.room_for_strays, cost);
        if has_room {
            self.room_for_entries += 2 * cost;
            self.room_for_text += text.len();
        }
        let is_named = |name: &str| self.needs.names.contains(name);
        if has_room || is_named(&loose_name) || container_name(&loose_name).is_some_and(is_named) {
            self.add_with_container(&loose_name, (!is_hidden).then_some(&name), text, window);
        }
    }

    pub(super) fn add(&mut self, name: &[u8], text: &[u8], window: Option<&Window<'_>>) {
        let name = lossy(name);
        self.add_with_container(&loose_name(&name), Some(&name), text, window);
    }

    fn add_with_container(&mut self, loose_name: &str, name: Option<&str>, text: &[u8], window: Option<&Window<'_>>) {
        self.insert(loose_name, name, text, window);
        if let Some(container) = container_name(loose_name).filter(|container| !self.kept.has_container(container)) {
            self.insert(container, None, b"", None);
        }
    }

    fn insert(&mut self, loose_name: &str, name: Option<&str>, text: &[u8], window: Option<&Window<'_>>) {
        let is_named = self.needs.names.contains(loose_name);
        let wants_value = is_named || self.needs.all_values;
        if !wants_value && !self.needs.all_names {
            return;
        }
        let last = self.kept.with_loose_name(loose_name).last();
        let known_name = last.filter(|last| last.name.as_deref() == name).map(|last| last.name.clone());
        if !wants_value && known_name.is_some() {
            return;
        }
        self.has_changed = true;
        let text = if wants_value { text } else { b"" };
        let window = window.filter(|_| wants_value);
        let is_later_window = window.is_some_and(|window| window.repeated > 0);
        let start_length = text.len().min(MIN_KEPT_LENGTH);
        let cost = 1 + start_length + if known_name.is_some() { 0 } else { name.unwrap_or(loose_name).len() };
        let has_room = !is_later_window && (take_room(&mut self.room_for_entries, cost) || is_named && last.is_none());
        let has_entry = has_room || is_later_window && known_name.is_some();
        if !has_entry && !is_named {
            self.has_dropped_names = true;
            return;
        }

        let is_whole = has_room && window.is_none() && take_room(&mut self.room_for_text, text.len() - start_length);
        let parameters = self.kept.with_loose_name_mut(loose_name);
        // The values for which there is no room share one entry, of which not even the start is known.
        let continues = |last: &Parameter| last.truncated.is_some() && (is_later_window || last.value.is_empty());
        if has_room || !parameters.last().is_some_and(continues) {
            let kept = match has_room {
                true if is_whole => lossy(text).into_owned(),
                true => lossy(&text[..start_length]).trim_end_matches(char::REPLACEMENT_CHARACTER).to_owned(),
                false => String::new(),
            };
            parameters.push(Parameter {
                name: known_name.unwrap_or_else(|| name.map(Arc::from)),
                value: kept,
                truncated: (!is_whole).then(|| Mentions { needs: Some(self.needs.clone()), found: HashSet::default() }),
            });
        }
        parameters
            .last_mut()
            .and_then(|last| last.truncated.as_mut())
            .into_iter()
            .for_each(|truncated| truncated.search(text));
    }
}

fn take_room(room: &mut usize, cost: usize) -> bool {
    room.checked_sub(cost).map(|left| *room = left).is_some()
}
