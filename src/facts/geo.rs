//! Looks up an address's country, owner and kind of network, for `whois` and the network tags.

mod builtin;
mod countries;
mod database;
mod organisations;
mod table;

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use crate::util::address::{IpRange, IpSet};
pub use countries::is_country_code;
pub use database::Database;

/// The values of `whois.owner_type`.
pub const OWNER_TYPES: [&str; 8] =
    ["commercial", "educational", "government", "hosting services", "isp", "mobile network", "network", "reserved"];

/// The owner types that need no database.
pub const BUILT_IN_OWNER_TYPES: [&str; 2] = ["hosting services", "reserved"];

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

/// The operator's GeoIP databases, which are tried in order, and the built-in data.
///
/// The built-in countries answer when no database knows an address. Any other built-in field is used only if the
/// operator has no source for it, so that it never widens a rule that was written for that source.
#[derive(Default)]
pub struct Geo {
    databases: Vec<Arc<Database>>,
    /// The networks for which the operator has a list.
    listed: Vec<Network>,
}

impl Geo {
    pub fn new(databases: Vec<Arc<Database>>, listed: Vec<Network>) -> Self {
        Self { databases, listed }
    }

    /// Unpacks the built-in countries now, so that no request has to.
    pub fn warm_up() {
        LazyLock::force(&builtin::COUNTRIES);
    }

    /// Unpacks the built-in data that a rule needs to read this field, so that no request has to.
    pub fn prepare(&self, field: GeoField) {
        match field {
            _ if !self.is_built_in(field) => {}
            GeoField::Country => Self::warm_up(),
            GeoField::Asn => _ = LazyLock::force(&builtin::ASNS),
            GeoField::Org => {
                LazyLock::force(&builtin::ASNS);
                LazyLock::force(&builtin::ORGANISATIONS);
            }
            GeoField::OwnerType | GeoField::Network(_) => {
                LazyLock::force(&builtin::LABELS);
                self.prepare(GeoField::Asn);
            }
        }
    }

    /// Whether a database or the built-in data has this field.
    pub fn supplies(&self, field: GeoField) -> bool {
        self.is_in_database(field) || self.is_built_in(field)
    }

    fn is_in_database(&self, field: GeoField) -> bool {
        self.databases.iter().any(|database| database.supplies(field))
    }

    /// Whether the built-in data is used for this field.
    pub fn is_built_in(&self, field: GeoField) -> bool {
        match field {
            GeoField::Country => true,
            GeoField::Network(Network::Proxy | Network::Vpn | Network::Tor) => false,
            GeoField::Network(network) if self.listed.contains(&network) => false,
            _ => !self.is_in_database(field),
        }
    }

    fn find<'a, T>(&'a self, ip: IpAddr, read: impl Fn(&database::Record<'a>) -> Option<T>) -> Option<T> {
        self.databases.iter().find_map(|database| read(&database.record(ip)?))
    }

    pub fn country(&self, ip: IpAddr) -> String {
        let code = self.find(ip, database::Record::country).or_else(|| builtin::country(ip));
        code.unwrap_or_default().to_ascii_uppercase()
    }

    pub fn org(&self, ip: IpAddr) -> String {
        let built_in = || self.is_built_in(GeoField::Org).then(|| builtin::ORGANISATIONS.find(builtin::asn(ip)))?;
        self.find(ip, database::Record::org).or_else(built_in).unwrap_or_default().to_owned()
    }

    /// The built-in organisations, each with the number of its autonomous system.
    pub fn built_in_organisations() -> impl Iterator<Item = (u32, &'static str)> {
        builtin::ORGANISATIONS.all()
    }

    /// The autonomous system's number, or zero if it is unknown.
    pub fn asn(&self, ip: IpAddr) -> u32 {
        let built_in = || self.is_built_in(GeoField::Asn).then(|| builtin::asn(ip));
        self.find(ip, database::Record::asn).or_else(built_in).unwrap_or(0)
    }

    /// The built-in label of the address's autonomous system. The operator's AS numbers are used if there are any,
    /// because they are likely to be newer.
    fn label(&self, ip: IpAddr) -> Option<Network> {
        builtin::LABELS.get(&self.asn(ip)).copied()
    }

    pub fn is_in(&self, network: Network, ip: IpAddr) -> bool {
        if self.is_built_in(GeoField::Network(network)) {
            return self.label(ip) == Some(network);
        }
        let mut databases = self.databases.iter().filter(|database| database.supplies(GeoField::Network(network)));
        databases.any(|database| database.record(ip).and_then(|record| record.is_in(network)) == Some(true))
    }

    pub fn owner_type(&self, ip: IpAddr) -> &'static str {
        let is_labelled = || self.is_built_in(GeoField::OwnerType) && self.label(ip) == Some(Network::Hosting);
        // If any database says that it is hosting, that wins over an earlier database's coarser answer.
        self.find(ip, |record| record.owner_type().filter(|kind| *kind == "hosting services"))
            .or_else(|| self.find(ip, database::Record::owner_type))
            .or_else(|| is_labelled().then_some("hosting services"))
            .unwrap_or(if RESERVED.contains(ip) { "reserved" } else { "" })
    }
}
