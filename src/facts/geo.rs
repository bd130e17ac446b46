//! Looks up an address's country, owner and kind of network, for `whois` and the network tags.

mod builtin;
mod countries;
mod database;

use std::net::IpAddr;
use std::sync::LazyLock;

use crate::address::{IpRange, IpSet};
pub use countries::is_country_code;
pub use database::Database;

/// The values of `whois.owner_type`.
pub const OWNER_TYPES: [&str; 8] =
    ["commercial", "educational", "government", "hosting services", "isp", "mobile network", "network", "reserved"];

/// Blocks that IANA keeps from the public internet.
static RESERVED: LazyLock<IpSet> = LazyLock::new(|| {
    "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 \
     192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
     ::/127 100::/64 2001:db8::/32 3fff::/20 fc00::/7 fe80::/10 ff00::/8"
        .split_whitespace()
        .filter_map(IpRange::parse)
        .collect()
});

pub fn parse_country(code: &str) -> Result<String, String> {
    is_country_code(code).then(|| code.to_owned()).ok_or(format!("`{code}` is not a country code, such as DE"))
}

/// One thing that a GeoIP database may know about an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GeoField {
    Country,
    Org,
    OwnerType,
    Asn,
    Network(Network),
}

/// A kind of network that clients hide behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Network {
    Hosting,
    Proxy,
    Vpn,
    Tor,
    Cdn,
}

/// The operator's GeoIP databases, which are tried in order. The built-in country data comes last.
#[derive(Default)]
pub struct Geo {
    databases: Vec<Database>,
}

impl Geo {
    pub fn new(databases: Vec<Database>) -> Self {
        Self { databases }
    }

    /// Unpacks the built-in data now, so that no request has to.
    pub fn warm_up() {
        LazyLock::force(&builtin::COUNTRIES);
    }

    /// Whether any database has this field.
    pub fn supplies(&self, field: GeoField) -> bool {
        field == GeoField::Country || self.databases.iter().any(|database| database.supplies(field))
    }

    fn find<'a, T>(&'a self, ip: IpAddr, read: impl Fn(&database::Record<'a>) -> Option<T>) -> Option<T> {
        self.databases.iter().find_map(|database| read(&database.record(ip)?))
    }

    pub fn country(&self, ip: IpAddr) -> String {
        let code = self.find(ip, database::Record::country).or_else(|| builtin::COUNTRIES.find(ip));
        code.unwrap_or_default().to_ascii_uppercase()
    }

    pub fn org(&self, ip: IpAddr) -> String {
        self.find(ip, database::Record::org).unwrap_or_default().to_owned()
    }

    /// The autonomous system's number, or zero if it is unknown.
    pub fn asn(&self, ip: IpAddr) -> u32 {
        self.find(ip, database::Record::asn).unwrap_or(0)
    }

    pub fn is_in(&self, network: Network, ip: IpAddr) -> bool {
        let mut databases = self.databases.iter().filter(|database| database.supplies(GeoField::Network(network)));
        databases.any(|database| database.record(ip).and_then(|record| record.is_in(network)) == Some(true))
    }

    pub fn owner_type(&self, ip: IpAddr) -> &'static str {
        // If any database says that it is hosting, that wins over an earlier database's coarser answer.
        self.find(ip, |record| record.owner_type().filter(|kind| *kind == "hosting services"))
            .or_else(|| self.find(ip, database::Record::owner_type))
            .unwrap_or(if RESERVED.contains(ip) { "reserved" } else { "" })
    }
}
