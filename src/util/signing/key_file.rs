//! Secrets that are generated on first use and kept in the data directory.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::{KEY_FORMAT, MIN_KEY_LENGTH, generate_key};
use crate::util::text_file::TextFile;

const KEY_FILE: &str = "signing.key";

/// Reads this node's signing key from `data_dir`, and generates it on first use.
pub fn read_or_create_key(data_dir: &Path) -> Result<String, String> {
    let path = data_dir.join(KEY_FILE);
    let text = read_or_create_secret(&path, generate_key)
        .map_err(|error| format!("cannot use {}: {error}", path.display()))?;
    let key = text.trim().strip_prefix(KEY_FORMAT).filter(|key| key.len() >= MIN_KEY_LENGTH);
    key.map(str::to_owned).ok_or_else(|| {
        format!(
            "{} is damaged, or was written by a newer version of celwall; \
             restore it, or delete it to start with a new key",
            path.display()
        )
    })
}

/// Reads the secret at `path`, or generates it.
pub fn read_or_create_secret(path: &Path, generate: impl FnOnce() -> String) -> io::Result<String> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        read => return TextFile::decode(read?).exact().map_err(io::Error::other),
    }
    let secret = generate();
    write_secret(path, &secret).map(|()| secret)
}

/// Replaces a file atomically with one that only its owner can read.
pub fn write_secret(path: &Path, secret: &str) -> io::Result<()> {
    let temp_path = path.with_extension("new");
    let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&temp_path)?;
    file.write_all(secret.as_bytes())?;
    file.sync_all()?;
    fs::rename(temp_path, path)
}
