//! The exemptions that were made in the console.
//!
//! They are rows of the rules table, so the ledger shares them with a fleet as it shares rules. Their domain id has its
//! top bit set, which no real domain's has. A 0.1.0 node therefore keeps them and passes them on, but does not use them.

use serde_json::{Value, json};

use super::{Edit, Result, Store, StoredRule};

pub(super) const DOMAIN_FLAG: u32 = 1 << 31;
const FORMAT_VERSION: u64 = 1;

/// An exemption that was made in the console.
pub struct StoredExemption {
    pub id: u64,
    pub domain: u32,
    /// The exemption as it would be written in a file. It is `None` if a later release wrote it in a newer format.
    pub body: Option<Value>,
}

impl Edit {
    /// Creates an exemption, or deletes it if there is no body.
    pub fn exemption(id: u64, domain: u32, body: Option<&Value>) -> Self {
        let body = body.map(|body| json!({"version": FORMAT_VERSION, "exemption": body}));
        Self::Rule { id, domain: domain | DOMAIN_FLAG, body }
    }
}

impl Store {
    /// Gives every exemption, in the order in which they were made.
    pub fn exemptions(&self) -> Result<Vec<StoredExemption>> {
        let exemption = |mut row: StoredRule| StoredExemption {
            id: row.id,
            domain: row.domain & !DOMAIN_FLAG,
            body: (row.body["version"] == FORMAT_VERSION).then(|| row.body["exemption"].take()),
        };
        Ok(self.rule_rows(&format!("WHERE domain_id >= {DOMAIN_FLAG}"))?.into_iter().map(exemption).collect())
    }
}
