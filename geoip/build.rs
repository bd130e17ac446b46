//! Packs Tor's `geoip` and `geoip6` files and IPFire's `location.db` into the built-in address data.
//! `update.sh` runs it; `README.md` beside it describes the formats.

mod libloc;

use std::collections::BTreeSet;
use std::error::Error;
use std::io::Write;
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::{env, fs};

use flate2::Compression;
use flate2::write::GzEncoder;

type Result<T> = std::result::Result<T, Box<dyn Error>>;
/// The addresses at which a value changes, each with the value from there on.
type Boundaries<const WIDTH: usize> = Vec<(u64, [u8; WIDTH])>;

const UNKNOWN: [u8; 2] = *b"??";
const NO_ASN: [u8; 3] = [0; 3];

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args_os().skip(1).map(PathBuf::from).collect();
    let [tor_folder, location_db, output] = arguments.as_slice() else {
        return Err("usage: build-geoip TOR_GEOIP_FOLDER LOCATION_DB OUTPUT_FOLDER".into());
    };
    pack_countries(tor_folder, output)?;
    pack_systems(&libloc::Database::new(&fs::read(location_db)?)?, output)
}

fn pack_countries(folder: &Path, output: &Path) -> Result<()> {
    let v4 = countries(&folder.join("geoip"), |text| Ok(text.parse::<u32>()?.into()))?;
    let v6 = countries(&folder.join("geoip6"), |text| Ok((text.parse::<Ipv6Addr>()?.to_bits() >> 64) as u64))?;
    write_tables(&output.join("countries.bin.gz"), "celwall-geo-v1", [v4, v6])
}

fn pack_systems(database: &libloc::Database<'_>, output: &Path) -> Result<()> {
    let (mut v4, mut v6) = (Vec::new(), Vec::new());
    let mut routed = BTreeSet::new();
    for (start, asn) in database.blocks() {
        // No registry has given out a number that needs the fourth byte, so such a route is a leak or a typing error.
        let value = if let [0, low @ ..] = asn.to_be_bytes() { low } else { NO_ASN };
        match Ipv6Addr::from_bits(start).to_ipv4_mapped() {
            Some(start) => v4.push((start.to_bits().into(), value)),
            None if start as u64 == 0 => v6.push(((start >> 64) as u64, value)),
            None => continue,
        }
        routed.extend((value != NO_ASN).then_some(asn));
    }
    v4.dedup_by_key(|(_, asn)| *asn);
    v6.dedup_by_key(|(_, asn)| *asn);
    let ranges = [&v4, &v6].map(|family| family.iter().filter(|(_, asn)| *asn != NO_ASN).count());
    write_tables(&output.join("asns.bin.gz"), "celwall-asn-v1", [v4, v6])?;

    let mut names = database.names()?;
    names.retain(|asn, _| routed.contains(asn));
    let mut packed = create(&output.join("organisations.tsv.gz"), "celwall-org-v1")?;
    for (asn, name) in &names {
        writeln!(packed, "{asn}\t{}", name.split_whitespace().collect::<Vec<_>>().join(" "))?;
    }
    packed.finish()?;

    let created = chrono::DateTime::from_timestamp(database.created_at, 0).ok_or("the database has no date")?;
    println!("location.db: {}, {}, {}", created.date_naive(), database.vendor, database.licence);
    println!(
        "{} IPv4 and {} IPv6 ranges; {} of {} systems have a name",
        ranges[0],
        ranges[1],
        names.len(),
        routed.len()
    );
    Ok(())
}

fn create(path: &Path, format: &str) -> Result<GzEncoder<fs::File>> {
    let mut packed = GzEncoder::new(fs::File::create(path)?, Compression::best());
    packed.write_all(format!("{format}\n").as_bytes())?;
    Ok(packed)
}

fn write_tables<const WIDTH: usize>(path: &Path, format: &str, families: [Boundaries<WIDTH>; 2]) -> Result<()> {
    let mut packed = create(path, format)?;
    for family in families {
        packed.write_all(&u32::try_from(family.len())?.to_be_bytes())?;
        let gaps: Vec<u64> =
            family.iter().scan(0, |last, (start, _)| Some(start - std::mem::replace(last, *start))).collect();
        // One byte of every gap at a time: the high bytes are nearly all zero.
        for byte in 0..8 {
            packed.write_all(&gaps.iter().map(|gap| gap.to_be_bytes()[byte]).collect::<Vec<_>>())?;
        }
        packed.write_all(&family.iter().flat_map(|(_, value)| *value).collect::<Vec<_>>())?;
    }
    packed.finish()?;
    Ok(())
}

/// Reads one of Tor's files.
fn countries(path: &Path, number: impl Fn(&str) -> Result<u64>) -> Result<Boundaries<2>> {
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
