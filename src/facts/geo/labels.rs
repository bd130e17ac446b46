//! Reads the list that says which autonomous systems are hosting networks and which are CDNs.

use std::collections::BTreeMap;

use super::Network;

/// Each line has a label, an AS number and a name. The name is only there to be checked against the data.
pub fn parse(text: &str) -> Option<BTreeMap<u32, Network>> {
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
