//! Reads the autonomous systems out of IPFire's `location.db`, which is in version 1 of libloc's format.

use std::collections::BTreeMap;
use std::ffi::CStr;

use crate::Result;

const MAGIC: &[u8] = b"LOCDBXX\x01";
const NO_NETWORK: u32 = u32::MAX;

/// The sections of the file. All of its numbers are big-endian.
pub struct Database<'a> {
    /// In seconds since 1970.
    pub created_at: i64,
    pub vendor: &'a str,
    pub licence: &'a str,
    /// Each has an AS number and the offset of its name.
    systems: &'a [[u8; 8]],
    /// Each has a country, an AS number and flags.
    networks: &'a [[u8; 12]],
    /// A binary trie of IPv6 addresses. Each node has the indexes of its two children and of its network.
    nodes: &'a [[u8; 12]],
    strings: &'a [u8],
}

impl<'a> Database<'a> {
    pub fn new(file: &'a [u8]) -> Result<Self> {
        let header = file.first_chunk::<68>().filter(|header| header.starts_with(MAGIC));
        let header = header.ok_or("the database is not in version 1 of libloc's format")?;
        let section = |at| {
            let (start, length) = (number(header, at) as usize, number(header, at + 4) as usize);
            file.get(start..start + length).ok_or("the database is cut short")
        };
        let strings = section(60)?;
        Ok(Self {
            created_at: i64::from_be_bytes(header[8..16].try_into()?),
            vendor: string(strings, number(header, 16))?,
            licence: string(strings, number(header, 24))?,
            systems: section(28)?.as_chunks().0,
            networks: section(36)?.as_chunks().0,
            nodes: section(44)?.as_chunks().0,
            strings,
        })
    }

    /// The name of each autonomous system, by number.
    pub fn names(&self) -> Result<BTreeMap<u32, &'a str>> {
        self.systems.iter().map(|system| Ok((number(system, 0), string(self.strings, number(system, 4))?))).collect()
    }

    /// Divides all addresses into blocks, and gives each block's first address and AS number, in order. Zero stands
    /// for no autonomous system, and IPv4 is mapped into `::ffff:0:0/96`.
    pub fn blocks(&self) -> Vec<(u128, u32)> {
        let mut blocks = Vec::new();
        self.walk(&self.nodes[0], 0, 0, 0, &mut blocks);
        blocks
    }

    fn walk(&self, node: &[u8; 12], start: u128, depth: u32, outer_asn: u32, blocks: &mut Vec<(u128, u32)>) {
        let asn = match number(node, 8) {
            NO_NETWORK => outer_asn,
            network => number(&self.networks[network as usize], 4),
        };
        let Some(bit) = (1u128 << 127).checked_shr(depth) else { return blocks.push((start, asn)) };
        for (child, start) in [(number(node, 0), start), (number(node, 4), start | bit)] {
            match child {
                0 => blocks.push((start, asn)),
                child => self.walk(&self.nodes[child as usize], start, depth + 1, asn, blocks),
            }
        }
    }
}

fn number(record: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([record[at], record[at + 1], record[at + 2], record[at + 3]])
}

fn string(strings: &[u8], offset: u32) -> Result<&str> {
    Ok(CStr::from_bytes_until_nul(&strings[offset as usize..])?.to_str()?)
}
