//! What a reader has to work with besides its value.

use std::path::{Path, PathBuf};

use crate::document::files::Files;
use crate::document::{Node, Problems};

pub struct Context<'a> {
    pub problems: &'a mut Problems,
    pub files: &'a mut Files,
    /// The folder that relative paths start from.
    pub folder: &'a Path,
    /// Whether environment variables are expanded.
    pub(super) has_variables: bool,
    /// The key that is being read, for messages.
    pub(super) key: &'static str,
}

impl<'a> Context<'a> {
    pub fn for_settings(folder: &'a Path, files: &'a mut Files, problems: &'a mut Problems) -> Self {
        Self { problems, files, folder, has_variables: true, key: "" }
    }

    /// Runs `read` on values that are taken as they are written, and name no files, as those of rules and tests are.
    pub fn literal<T>(problems: &mut Problems, read: impl FnOnce(&mut Context<'_>) -> T) -> T {
        read(&mut Context {
            has_variables: false,
            ..Context::for_settings(Path::new(""), &mut Files::default(), problems)
        })
    }

    pub fn path(&mut self, name: &Node) -> Option<PathBuf> {
        Some(self.folder.join(name.text(self.problems)?))
    }

    /// Reads the file that `name` names.
    pub fn bytes(&mut self, name: &Node, max_size: u64) -> Option<Vec<u8>> {
        let path = self.path(name)?;
        self.files.bytes(&path, max_size, Some(&name.location), self.problems)
    }
}
