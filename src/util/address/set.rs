//! A set of IP addresses that stays fast however many ranges it holds.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{IpRange, bits};

/// A set of addresses, searched in nearly constant time.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct IpSet {
    v4: Ranges<u32>,
    v6: Ranges<u128>,
}

impl IpSet {
    /// Gives the first and last address of each range, as [`bits`].
    pub fn ranges(&self) -> impl Iterator<Item = (u128, u128)> {
        self.iter().map(|range| (bits(range.first), bits(range.last)))
    }

    pub fn iter(&self) -> impl Iterator<Item = IpRange> {
        let v4 = self.v4.ranges.iter().map(|&(first, last)| [first, last].map(|end| Ipv4Addr::from_bits(end).into()));
        let v6 = self.v6.ranges.iter().map(|&(first, last)| [first, last].map(|end| Ipv6Addr::from_bits(end).into()));
        v4.chain(v6).map(|[first, last]| IpRange { first, last })
    }

    pub fn contains(&self, ip: IpAddr) -> bool {
        match ip.to_canonical() {
            IpAddr::V4(v4) => self.v4.contains(v4.to_bits()),
            IpAddr::V6(v6) => self.v6.contains(v6.to_bits()),
        }
    }
}

impl FromIterator<IpRange> for IpSet {
    fn from_iter<I: IntoIterator<Item = IpRange>>(ranges: I) -> Self {
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        for range in ranges {
            match (range.first, range.last) {
                (IpAddr::V4(first), IpAddr::V4(last)) => v4.push((first.to_bits(), last.to_bits())),
                (first, last) => v6.push((bits(first), bits(last))),
            }
        }
        Self { v4: Ranges::merged(v4), v6: Ranges::merged(v6) }
    }
}

/// Sorted inclusive ranges that do not overlap.
#[derive(Debug, Default, PartialEq, Eq)]
struct Ranges<T> {
    ranges: Vec<(T, T)>,
    /// A long list's span is divided into equal buckets, and this holds how many ranges start before each. A search
    /// then touches two places in memory, where a binary search would touch twenty.
    bucket_starts: Vec<u32>,
    bucket_bits: u32,
    /// A byte for each bucket, with a bit for each eighth of it that any range overlaps. It fits in the processor's
    /// cache, and answers most misses.
    occupancy: Vec<u8>,
}

impl<T: Copy + Ord + Into<u128>> Ranges<T> {
    fn merged(mut ranges: Vec<(T, T)>) -> Self {
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let overlaps = next.0 <= kept.1;
            if overlaps {
                kept.1 = kept.1.max(next.1);
            }
            overlaps
        });
        ranges.shrink_to_fit();
        let (mut bucket_starts, mut bucket_bits, mut occupancy) = (Vec::new(), 0, Vec::new());
        if let [first, .., last] = ranges[..]
            && ranges.len() > 256
        {
            let offset = |range: (T, T)| range.0.into() - first.0.into();
            bucket_bits = offset(last).ilog2().saturating_sub(ranges.len().ilog2()).max(3);
            for (&range, before) in ranges.iter().zip(0..) {
                bucket_starts.resize((offset(range) >> bucket_bits) as usize + 1, before);
            }
            occupancy.resize(bucket_starts.len(), 0);
            let eighth = |value: T| {
                ((value.into() - first.0.into()) >> (bucket_bits - 3)).min(occupancy.len() as u128 * 8 - 1) as usize
            };
            let spans: Vec<_> = ranges.iter().map(|range| eighth(range.0)..=eighth(range.1)).collect();
            spans.into_iter().flatten().for_each(|eighth| occupancy[eighth / 8] |= 1 << (eighth % 8));
            bucket_starts.push(ranges.len() as u32);
        }
        Self { ranges, bucket_starts, bucket_bits, occupancy }
    }

    fn contains(&self, value: T) -> bool {
        let (from, to) = match self.bucket_starts.len() {
            0 => (0, self.ranges.len()),
            _ => {
                let offset = value.into().saturating_sub(self.ranges[0].0.into());
                let eighth = (offset >> (self.bucket_bits - 3)).min(self.occupancy.len() as u128 * 8 - 1) as usize;
                if self.occupancy[eighth / 8] & 1 << (eighth % 8) == 0 {
                    return false;
                }
                (self.bucket_starts[eighth / 8] as usize, self.bucket_starts[eighth / 8 + 1] as usize)
            }
        };
        let after = from + self.ranges[from..to].partition_point(|range| range.0 <= value);
        after > 0 && value <= self.ranges[after - 1].1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(entries: &[&str], ip: &str) -> bool {
        let set: IpSet = entries.iter().map(|entry| IpRange::parse(entry).unwrap()).collect();
        set.contains(ip.parse().unwrap())
    }

    #[test]
    fn a_block_inside_another_does_not_shorten_it() {
        assert!(holds(&["10.0.0.0/8", "10.1.0.0/16"], "10.200.0.1"));
        assert!(!holds(&["10.0.0.0/8", "10.1.0.0/16"], "11.0.0.0"));
    }

    #[test]
    fn a_long_list_answers_as_its_ranges_do() {
        let ranges: Vec<(u32, u32)> = (1..1000).map(|n: u32| (n * n * 7, n * n * 7 + n % 5 * n)).collect();
        let merged = Ranges::merged(ranges.clone());
        for value in ranges.iter().flat_map(|&(first, last)| [first - 1, first, last, last + 1]).chain([0, u32::MAX]) {
            assert_eq!(
                merged.contains(value),
                ranges.iter().any(|range| (range.0..=range.1).contains(&value)),
                "{value}"
            );
        }
    }

    #[test]
    fn mapped_addresses_are_ipv4() {
        assert!(holds(&["::ffff:192.0.2.0/120"], "192.0.2.9"));
        assert!(holds(&["192.0.2.0/24"], "::ffff:192.0.2.9"));
        assert!(!holds(&["::/0"], "192.0.2.9"));
    }
}
