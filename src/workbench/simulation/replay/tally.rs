//! Summaries of any number of requests, in bounded memory.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::net::IpAddr;

use foldhash::HashMap;

const CLIENTS_KEPT: usize = 1024;
const PATHS_KEPT: usize = 256;
const MAX_PATH_LENGTH: usize = 200;

/// Counts distinct clients by keeping their smallest hashes. It is exact up to `CLIENTS_KEPT`, and within about 3% beyond.
#[derive(Default)]
pub struct Distinct(BTreeSet<u64>);

impl Distinct {
    pub fn add(&mut self, client: IpAddr) {
        let hash = foldhash::quality::FixedState::default().hash_one(client);
        if (self.is_exact() || self.0.last() > Some(&hash)) && self.0.insert(hash) && self.0.len() > CLIENTS_KEPT + 1 {
            self.0.pop_last();
        }
    }

    pub fn is_exact(&self) -> bool {
        self.0.len() <= CLIENTS_KEPT
    }

    pub fn count(&self) -> u64 {
        match self.0.last() {
            Some(&largest) if !self.is_exact() => (CLIENTS_KEPT as f64 * u64::MAX as f64 / largest as f64) as u64,
            _ => self.0.len() as u64,
        }
    }
}

/// Counts the most frequent paths. When it is full it forgets the rarer half, so a count can be too low and never too high.
#[derive(Default)]
pub struct Frequent(HashMap<String, u64>);

impl Frequent {
    pub fn add(&mut self, path: &str) {
        let path = &path[..path.floor_char_boundary(MAX_PATH_LENGTH)];
        if let Some(count) = self.0.get_mut(path) {
            return *count += 1;
        }
        if self.0.len() == PATHS_KEPT {
            self.0 = self.top(PATHS_KEPT / 2).into_iter().collect();
        }
        self.0.insert(path.to_owned(), 1);
    }

    pub fn top(&self, limit: usize) -> Vec<(String, u64)> {
        let mut all: Vec<_> = self.0.iter().collect();
        all.sort_unstable_by_key(|&(path, count)| (std::cmp::Reverse(count), path));
        all.into_iter().take(limit).map(|(path, count)| (path.clone(), *count)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_counts_stay_close_in_little_memory() {
        let (mut clients, mut paths) = (Distinct::default(), Frequent::default());
        for number in 0..30_000u32 {
            clients.add(IpAddr::from((number / 2).to_be_bytes()));
            paths.add(&if number % 10 == 0 { "/hot".into() } else { format!("/{number}") });
        }
        assert!((13_500..16_500).contains(&clients.count()), "{}", clients.count());
        assert_eq!((paths.top(1), clients.0.len()), (vec![("/hot".into(), 3000)], CLIENTS_KEPT + 1));
    }
}
