//! The country database inside the binary. `geoip/README.md` gives its format.

use std::io::{self, Read};
use std::net::IpAddr;
use std::sync::LazyLock;

use flate2::read::GzDecoder;

const PACKED: &[u8] = include_bytes!("../../../geoip/countries.bin.gz");
const MAGIC: &[u8] = b"celwall-geo-v1\n";

pub static COUNTRIES: LazyLock<Countries> =
    LazyLock::new(|| Countries::unpack().expect("the tests read the built-in database"));

/// The built-in map from address to country code, unpacked for binary search.
pub struct Countries {
    v4: Boundaries,
    /// IPv6 ranges are keyed by the first 64 bits of the address.
    v6: Boundaries,
}

impl Countries {
    fn unpack() -> io::Result<Self> {
        let mut data = GzDecoder::new(PACKED);
        if take(&mut data, MAGIC.len())? != MAGIC {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Ok(Self { v4: Boundaries::read(&mut data)?, v6: Boundaries::read(&mut data)? })
    }

    pub fn find(&self, ip: IpAddr) -> Option<&str> {
        match ip {
            IpAddr::V4(v4) => self.v4.find(v4.to_bits().into()),
            IpAddr::V6(v6) => self.v6.find((v6.to_bits() >> 64) as u64),
        }
    }
}

/// The sorted addresses at which the country changes, and a two-letter code for each.
struct Boundaries {
    starts: Vec<u64>,
    codes: String,
}

impl Boundaries {
    fn read(data: &mut impl Read) -> io::Result<Self> {
        let count = take(data, 4)?.into_iter().fold(0, |count, byte| count << 8 | usize::from(byte));
        let mut starts = vec![0u64; count];
        for _ in 0..8 {
            for (gap, byte) in starts.iter_mut().zip(take(data, count)?) {
                *gap = *gap << 8 | u64::from(byte);
            }
        }
        for index in 1..count {
            starts[index] += starts[index - 1];
        }
        let codes = String::from_utf8(take(data, count * 2)?).map_err(io::Error::other)?;
        Ok(Self { starts, codes })
    }

    fn find(&self, address: u64) -> Option<&str> {
        let index = self.starts.partition_point(|&start| start <= address).checked_sub(1)?;
        self.codes.get(index * 2..index * 2 + 2).filter(|code| *code != "??")
    }
}

fn take(data: &mut impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    data.read_exact(&mut bytes)?;
    Ok(bytes)
}
