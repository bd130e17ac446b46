//! A map from every address to a value of a few bytes, as the built-in countries and AS numbers are stored.

use std::io::{self, Read};
use std::net::IpAddr;
use std::ops::{Add, Shl};

pub struct Table<const WIDTH: usize> {
    v4: Boundaries<u32, WIDTH>,
    /// IPv6 ranges are keyed by the first 64 bits of the address.
    v6: Boundaries<u64, WIDTH>,
}

impl<const WIDTH: usize> Table<WIDTH> {
    pub fn read(data: &mut dyn Read) -> io::Result<Self> {
        Ok(Self { v4: Boundaries::read(data)?, v6: Boundaries::read(data)? })
    }

    pub fn find(&self, ip: IpAddr) -> Option<&[u8; WIDTH]> {
        match ip {
            IpAddr::V4(v4) => self.v4.find(v4.to_bits()),
            IpAddr::V6(v6) => self.v6.find((v6.to_bits() >> 64) as u64),
        }
    }
}

/// The sorted addresses at which the value changes, and the value from each one on.
struct Boundaries<Key, const WIDTH: usize> {
    starts: Vec<Key>,
    values: Vec<[u8; WIDTH]>,
}

impl<Key, const WIDTH: usize> Boundaries<Key, WIDTH>
where
    Key: Copy + Ord + From<u8> + Add<Output = Key> + Shl<u8, Output = Key>,
{
    fn read(data: &mut dyn Read) -> io::Result<Self> {
        let mut count = [0; 4];
        data.read_exact(&mut count)?;
        let count = u32::from_be_bytes(count) as usize;
        let (mut starts, mut values) = (vec![Key::from(0); count], vec![[0; WIDTH]; count]);
        // The values come last, so their space can serve as the buffer until then.
        let buffer = &mut values.as_flattened_mut()[..count];
        for _ in 0..8 {
            data.read_exact(buffer)?;
            for (gap, byte) in starts.iter_mut().zip(&*buffer) {
                *gap = (*gap << 8) + Key::from(*byte);
            }
        }
        for index in 1..count {
            starts[index] = starts[index - 1] + starts[index];
        }
        data.read_exact(values.as_flattened_mut())?;
        Ok(Self { starts, values })
    }

    fn find(&self, address: Key) -> Option<&[u8; WIDTH]> {
        self.values.get(self.starts.partition_point(|&start| start <= address).checked_sub(1)?)
    }
}
