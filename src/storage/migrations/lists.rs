//! The saved copies of downloaded lists. In format 1 a copy had only its entries. 0.2 put the `ETag` and the
//! `Last-Modified` in a file beside it, after a hash of the entries that they belonged to.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use crate::util::signing::stable_hash;

const OLD_FORMAT_LINE: &[u8; 16] = b"celwall-list-v1\n";

/// Gives a copy that is in format 1 as the text of one in today's format.
pub fn read_old_list(path: &Path) -> Option<String> {
    let mut file = File::open(path).ok()?;
    let mut first_line = [0; OLD_FORMAT_LINE.len()];
    file.read_exact(&mut first_line).ok().filter(|()| first_line == *OLD_FORMAT_LINE)?;
    let entries = io::read_to_string(file).ok()?;
    let sidecar = fs::read_to_string(path.with_extension("validators")).unwrap_or_default();
    let start = format!("celwall-list-validators-v1\n{:032x}\n", stable_hash(&[entries.as_bytes()]));
    let validators = sidecar.strip_prefix(&start).filter(|rest| rest.ends_with('\n') && rest.lines().count() == 2);
    Some(format!("celwall-list-v2\n{}{entries}", validators.unwrap_or("\n\n")))
}

/// Rewrites the old copies. One that cannot be written is still read, and is tried again at the next start.
pub fn upgrade_lists(data_dir: &Path) {
    let paths = fs::read_dir(data_dir.join("lists")).into_iter().flatten().flatten().map(|entry| entry.path());
    for path in paths.filter(|path| path.extension().is_none()) {
        let temporary = path.with_extension("new");
        let leftover = match read_old_list(&path).map(|text| replace(&path, &temporary, &text)) {
            Some(Err(_)) => temporary,
            Some(Ok(())) | None => path.with_extension("validators"),
        };
        let _ = fs::remove_file(leftover);
    }
}

fn replace(path: &Path, temporary: &Path, text: &str) -> io::Result<()> {
    let mut file = File::create(temporary)?;
    file.write_all(text.as_bytes())?;
    // A copy's age says when the list is downloaded again.
    file.set_modified(path.metadata()?.modified()?)?;
    file.sync_all()?;
    fs::rename(temporary, path)
}
