//! The address data inside the binary. Each part is unpacked on first use. `geoip/README.md` gives the formats.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::net::IpAddr;
use std::sync::LazyLock;

use flate2::read::GzDecoder;

use super::Network;
use super::organisations::Organisations;
use super::table::Table;

pub static COUNTRIES: LazyLock<Table<2>> =
    LazyLock::new(|| unpack(include_bytes!("../../../geoip/countries.bin.gz"), b"celwall-geo-v1\n", Table::read));
pub static ASNS: LazyLock<Table<3>> =
    LazyLock::new(|| unpack(include_bytes!("../../../geoip/asns.bin.gz"), b"celwall-asn-v1\n", Table::read));
pub static LABELS: LazyLock<BTreeMap<u32, Network>> =
    LazyLock::new(|| parse_labels(include_str!("../../../geoip/labels.txt")).expect("the tests read the labels"));
pub static ORGANISATIONS: LazyLock<Organisations> = LazyLock::new(|| {
    unpack(include_bytes!("../../../geoip/organisations.tsv.gz"), b"celwall-org-v1\n", Organisations::read)
});

pub fn country(ip: IpAddr) -> Option<&'static str> {
    str::from_utf8(COUNTRIES.find(ip)?).ok().filter(|code| *code != "??")
}

/// The autonomous system's number, or zero if it is unknown.
pub fn asn(ip: IpAddr) -> u32 {
    ASNS.find(ip).map_or(0, |&[high, middle, low]| u32::from_be_bytes([0, high, middle, low]))
}

/// Reads which autonomous systems are hosting networks and which are CDNs. Each line has a label, an AS number and a
/// name. The name is only there to be checked against the data.
fn parse_labels(text: &str) -> Option<BTreeMap<u32, Network>> {
    let entry = |line: &str| {
        let mut words = line.split_whitespace();
        let network = match words.next()? {
            "hosting" => Network::Hosting,
            "cdn" => Network::Cdn,
            _ => return None,
        };
        Some((words.next()?.parse().ok()?, network))
    };
    text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(entry).collect()
}

fn unpack<T>(packed: &[u8], magic: &[u8], read: fn(&mut dyn Read) -> io::Result<T>) -> T {
    let (mut data, mut start) = (GzDecoder::new(packed), vec![0; magic.len()]);
    assert!(
        data.read_exact(&mut start).is_ok() && start == magic,
        "the built-in GeoIP data is in an unexpected format"
    );
    read(&mut data).expect("the tests read the built-in data")
}
