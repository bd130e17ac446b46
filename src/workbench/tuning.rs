//! Works out from events which exemptions would let honest requests through. `celwall tune` and the console's
//! "False positive" button are built on it.

mod evidence;
mod pattern;
mod selection;

use std::net::IpAddr;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::inspection::{Attack, Detection};
pub use evidence::Evidence;
pub use selection::{Candidate, select};

/// The parts of an event that tuning reads.
#[derive(Deserialize)]
pub struct Event {
    pub domain_id: Option<u32>,
    rule_id: Option<u64>,
    action: String,
    client_ip: IpAddr,
    path: String,
    #[serde(default)]
    detections: Vec<Detection>,
}

/// One tag in one field on one path. The path and the field are patterns, with `*` in place of ids.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub path: String,
    pub field: String,
    pub attack: Attack,
}

impl Event {
    /// Each detection as its path, field and attack. One in a `Referer` is put down to the page that it repeats.
    fn detected(&self) -> impl Iterator<Item = (&str, &str, Attack)> {
        self.detections.iter().filter_map(|found| {
            let (path, field) =
                found.repeats.as_ref().map_or((&self.path, &found.field), |page| (&page.path, &page.field));
            Some((path.as_str(), field.as_str(), Attack::with_tag(&found.tag)?))
        })
    }

    /// The exemptions that would have let this one request through.
    pub fn exemptions(&self) -> Vec<Value> {
        exemptions_for(self.detected().filter_map(|(path, field, attack)| Finding::new(path, field, attack)).collect())
    }
}

impl Finding {
    /// Gives `None` if an exemption cannot name the place. A client's own `*` would become a wildcard.
    fn new(path: &str, field: &str, attack: Attack) -> Option<Self> {
        let is_literal = path.starts_with('/') && !path.contains('*') && !field.contains('*');
        is_literal.then(|| Self { path: pattern::of_path(path), field: pattern::of_field(field), attack })
    }

    /// Whether the field is in a body. Scanners try the same query parameters, cookies and headers on every path.
    fn is_in_body(&self) -> bool {
        ["form.", "json.", "xml.", "body"].iter().any(|kind| self.field.starts_with(kind))
    }
}

/// Writes findings as exemptions, with one for each path and field.
pub fn exemptions_for(mut findings: Vec<Finding>) -> Vec<Value> {
    findings.sort_unstable();
    findings.dedup();
    let exemption = |group: &[Finding]| {
        let Finding { path, field, .. } = &group[0];
        let tags: Value = group.iter().map(|finding| finding.attack.tag()).collect();
        let mut exemption = json!({"path": path.replace('%', "%25").replace('?', "%3F"), "field": field, "tags": tags});
        // `/*` alone would be the whole site.
        if path.starts_with("/*") {
            let later_segments = "/[^/]*".repeat(path.matches('/').count() - 1);
            exemption["when"] = format!("request.path.matches('^/[^/]*[0-9][^/]*{later_segments}$')").into();
        }
        exemption
    };
    findings.chunk_by(|a, b| a.path == b.path && a.field == b.field).map(exemption).collect()
}
