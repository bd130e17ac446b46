//! Reads the files of a configuration, and remembers them so that a change can be detected.
//!
//! Each read has a size limit.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::bounded_read::read_within;
use super::stamp::FileStamp;
use super::{Location, Node, Problem, Problems, Source, Value};
use crate::util::size::size_name;
use crate::util::text_file::TextFile;

const MAX_DOCUMENT_SIZE: u64 = 16 << 20;
/// The YAML scanner takes time quadratic in the depth of brackets, and has no limit of its own.
const MAX_BRACKET_DEPTH: usize = 1000;

pub fn folder_of(file: &Path) -> &Path {
    file.parent().unwrap_or(Path::new(""))
}

/// The files and glob patterns that a configuration was loaded from, each with its state just before it was read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Files {
    read: BTreeMap<PathBuf, FileStamp>,
    /// The files that hold lists. Another program may append to these continuously.
    pub lists: Vec<PathBuf>,
    patterns: BTreeMap<String, Result<Vec<PathBuf>, String>>,
}

impl Files {
    /// The same files and patterns, with their current state.
    pub fn current(&self) -> Self {
        let stamp = |path, before| match FileStamp::of(path) {
            now if now.is_longer_than(before) && self.lists.iter().any(|list| list == path) => FileStamp::Grown,
            now => now,
        };
        Self {
            read: self.read.iter().map(|(path, before)| (path.clone(), stamp(path, before))).collect(),
            lists: self.lists.clone(),
            patterns: self.patterns.keys().map(|pattern| (pattern.clone(), glob_files(pattern))).collect(),
        }
    }

    /// Whether anything has changed, apart from lists that have grown.
    pub fn has_changed(&self) -> bool {
        let now = self.current();
        now.patterns != self.patterns
            || now.read.iter().zip(&self.read).any(|(now, before)| now != before && *now.1 != FileStamp::Grown)
    }

    pub fn matching(&mut self, folder: &Path, pattern: &str) -> Result<Vec<PathBuf>, String> {
        let full =
            Path::new(&glob::Pattern::escape(&folder.to_string_lossy())).join(pattern).to_string_lossy().into_owned();
        self.patterns.entry(full).or_insert_with_key(|full| glob_files(full)).clone()
    }

    /// Notes the state of a file that is about to be read.
    pub fn watch(&mut self, path: &Path) {
        self.read.entry(path.to_owned()).or_insert_with(|| FileStamp::of(path));
    }

    /// Reads a whole file. An error points at `named_at`, where the configuration names the file.
    pub fn bytes(
        &mut self,
        path: &Path,
        max_size: u64,
        named_at: Option<&Location>,
        problems: &mut Problems,
    ) -> Option<Vec<u8>> {
        self.watch(path);
        let read = File::open(path).and_then(|file| read_within(&file, file.metadata()?.len(), max_size));
        let mut problem = match read {
            Ok(Some(bytes)) => return Some(bytes),
            Ok(None) => Problem::error(format!("{} is larger than {}", path.display(), size_name(max_size))),
            Err(_) if path.is_dir() => Problem::error(format!("{} is a directory, not a file", path.display())).help(
                "Docker creates a directory when the file given to `-v` does not exist; \
                    to include the files in a directory, write `directory/*.yaml`",
            ),
            Err(error) => Problem::error(format!("cannot read {}: {error}", path.display())),
        };
        problem.location = named_at.cloned();
        problems.add(problem);
        None
    }

    pub fn text(
        &mut self,
        path: &Path,
        max_size: u64,
        named_at: Option<&Location>,
        problems: &mut Problems,
    ) -> Option<Arc<Source>> {
        let name = path.display().to_string();
        match TextFile::decode(self.bytes(path, max_size, named_at, problems)?).exact() {
            Ok(text) => Some(Source::new(name, text)),
            Err(cause) => {
                problems.add(Problem::error(format!("{name}, {cause}")).help("save the file as UTF-8"));
                None
            }
        }
    }

    pub fn document(&mut self, path: &Path, named_at: Option<&Location>, problems: &mut Problems) -> Option<Node> {
        parse(&self.text(path, MAX_DOCUMENT_SIZE, named_at, problems)?, problems)
    }
}

/// The files that a glob pattern names, in alphabetical order.
fn glob_files(pattern: &str) -> Result<Vec<PathBuf>, String> {
    // Editors' backups and Kubernetes' `..data` are hidden, and would double every rule.
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let found = glob::glob_with(pattern, options).map_err(|error| format!("invalid glob pattern: {}", error.msg))?;
    found
        .filter(|path| !path.as_ref().is_ok_and(|path| path.is_dir()))
        .map(|path| path.map_err(|error| error.to_string()))
        .collect()
}

/// Parses one YAML or JSON document.
pub fn parse(source: &Arc<Source>, problems: &mut Problems) -> Option<Node> {
    // JSON is nearly all YAML, but not in how it escapes characters beyond U+FFFF.
    if serde_json::from_str::<serde::de::IgnoredAny>(&source.text).is_ok() {
        let parsed = super::parse_json(source, problems);
        return parsed.map_or_else(|error| problems.refuse(&Location::new(source, 0..0), error.to_string()), Some);
    }
    if let Some(at) = too_deep(&source.text) {
        return problems.refuse(
            &Location::new(source, at..at + 1),
            format!("brackets are nested more than {MAX_BRACKET_DEPTH} levels deep"),
        );
    }
    let mut root: Option<Node> = None;
    for parser in serde_yaml::Deserializer::from_str(&source.text) {
        match super::build(parser, source, problems) {
            Ok(Node { value: Value::Null, .. }) => {}
            Ok(second) if root.is_some() => {
                return problems.refuse(&second.location, "a second YAML document starts here; remove the `---` above");
            }
            Ok(node) => root = Some(node),
            Err(error) => {
                problems.add(syntax_error(source, &error));
                return None;
            }
        }
    }
    if root.is_none() {
        problems.add(
            Problem::error(format!("{} is empty", source.name))
                .help("write `rules: []` if it is meant to have no rules"),
        );
    }
    root
}

pub fn to_yaml(value: &serde_json::Value) -> Result<String, String> {
    serde_yaml::to_string(value).map_err(|error| error.to_string())
}

/// The offset of the first bracket that nests too deep, if there is one.
fn too_deep(text: &str) -> Option<usize> {
    let (mut depth, mut previous) = (0usize, 0);
    text.bytes().position(|byte| {
        match byte {
            b'[' | b'{' if previous != b'\\' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        previous = byte;
        depth > MAX_BRACKET_DEPTH
    })
}

fn syntax_error(source: &Arc<Source>, error: &serde_yaml::Error) -> Problem {
    let at = source.text.floor_char_boundary(error.location().map_or(0, |location| location.index()));
    let line = source.text[source.text[..at].rfind('\n').map_or(0, |end| end + 1)..].lines().next().unwrap_or_default();
    let problem = Problem::error(format!("this is not valid YAML: {error}")).at(&Location::new(source, at..at + 1));
    if line.trim_start_matches(' ').starts_with('\t') {
        problem.help("indent with spaces, not tabs")
    } else if line.contains('\u{A0}') {
        problem.help("this line has a no-break space; replace it with an ordinary one")
    } else if let Some(number) = source.text.lines().position(|line| line.contains(":\u{A0}")) {
        problem.help(format!("line {} has a no-break space after a colon; replace it with an ordinary one", number + 1))
    } else if line.starts_with("```") {
        problem.help("remove the Markdown code fence")
    } else if line.contains("source:") {
        problem.help(
            "a leading quote, `!` or `[` has a special meaning in YAML; \
            write `source: >-` and put the expression, indented, on the next line",
        )
    } else {
        problem
    }
}
