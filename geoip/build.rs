//! Packs Tor's `geoip` and `geoip6` files into the built-in country database.
//! `update.sh` runs it; `README.md` beside it describes the format.

use std::error::Error;
use std::io::Write;
use std::net::Ipv6Addr;
use std::path::Path;
use std::{env, fs};

use flate2::Compression;
use flate2::write::GzEncoder;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const UNKNOWN: [u8; 2] = *b"??";

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [folder, output] = arguments.as_slice() else {
        return Err("usage: build-geoip TOR_GEOIP_FOLDER OUTPUT".into());
    };
    let folder = Path::new(folder);
    let v4 = boundaries(&folder.join("geoip"), |text| Ok(text.parse::<u32>()?.into()))?;
    let v6 = boundaries(&folder.join("geoip6"), |text| Ok((text.parse::<Ipv6Addr>()?.to_bits() >> 64) as u64))?;

    let mut packed = GzEncoder::new(fs::File::create(output)?, Compression::best());
    packed.write_all(b"celwall-geo-v1\n")?;
    for family in [v4, v6] {
        packed.write_all(&u32::try_from(family.len())?.to_be_bytes())?;
        let gaps: Vec<u64> =
            family.iter().scan(0, |last, (start, _)| Some(start - std::mem::replace(last, *start))).collect();
        // One byte of every gap at a time: the high bytes are nearly all zero.
        for byte in 0..8 {
            packed.write_all(&gaps.iter().map(|gap| gap.to_be_bytes()[byte]).collect::<Vec<_>>())?;
        }
        packed.write_all(&family.iter().flat_map(|(_, country)| *country).collect::<Vec<_>>())?;
    }
    packed.finish()?;
    Ok(())
}

/// The addresses at which the country changes, each with the country from there on.
fn boundaries(path: &Path, number: impl Fn(&str) -> Result<u64>) -> Result<Vec<(u64, [u8; 2])>> {
    let mut boundaries = vec![(0, UNKNOWN)];
    let mut next_free = 0;
    for line in fs::read_to_string(path)?.lines().filter(|line| !line.starts_with('#')) {
        let [first, last, country] = line.split(',').collect::<Vec<_>>()[..] else {
            return Err(format!("{}: cannot read `{line}`", path.display()).into());
        };
        let (first, last) = (number(first)?.max(next_free), number(last)?);
        if first > last {
            continue;
        }
        let country = match country {
            "UK" => *b"GB",
            // Registries' placeholders, which name no country.
            "AB" | "AP" | "EU" | "UN" | "ZZ" => UNKNOWN,
            code => code.as_bytes().try_into()?,
        };
        boundaries.pop_if(|(start, _)| *start == first);
        next_free = last + 1;
        boundaries.extend([(first, country), (next_free, UNKNOWN)]);
    }
    boundaries.dedup_by_key(|(_, country)| *country);
    Ok(boundaries)
}
