//! The names of the autonomous systems.

use std::cmp::Ordering;
use std::io::{self, Read};

/// Lines of an AS number, a tab and a name, sorted by number. They are searched in place, so they need no index.
pub struct Organisations(String);

impl Organisations {
    pub fn read(data: &mut dyn Read) -> io::Result<Self> {
        io::read_to_string(data).map(Self)
    }

    pub fn all(&self) -> impl Iterator<Item = (u32, &str)> {
        self.0.lines().filter_map(|line| line.split_once('\t').and_then(|(asn, name)| Some((asn.parse().ok()?, name))))
    }

    pub fn find(&self, asn: u32) -> Option<&str> {
        let mut lines = self.0.as_str();
        while !lines.is_empty() {
            let start = memchr::memrchr(b'\n', &lines.as_bytes()[..lines.len() / 2]).map_or(0, |at| at + 1);
            let (line, later) = lines[start..].split_once('\n')?;
            let (number, name) = line.split_once('\t')?;
            lines = match number.parse::<u32>().ok()?.cmp(&asn) {
                Ordering::Equal => return Some(name),
                Ordering::Less => later,
                Ordering::Greater => &lines[..start],
            };
        }
        None
    }
}
