//! The entries of the ledger, which format 1 wrote in the same way in `celwall.db` and in Redis.

use serde::Deserialize;
use serde::de::Error;
use serde_json::Value;

use super::DOMAIN_FLAG;
use crate::engine::Status;
use crate::storage::record::{Record, StatusChange};
use crate::storage::store::Entry;

#[derive(Deserialize)]
pub struct OldEntry {
    pub stamp: u64,
    pub edit: OldEdit,
}

/// A rule without a `body` was deleted. A status's `change` is the file's status and then the API's.
#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OldEdit {
    Rule { id: u64, domain: u32, body: Option<Value> },
    Status { domain: u32, change: Option<(Status, Status)> },
    SigningKey { key: String },
}

impl OldEntry {
    /// An entry keeps its name and its stamp, so copies that are migrated at different times still merge.
    pub fn upgrade(self) -> serde_json::Result<Entry> {
        let (id, record) = match self.edit {
            OldEdit::Rule { id, domain, body } => (Some(id), body.map(|body| record_of(domain, body)).transpose()?),
            OldEdit::Status { domain, change } => {
                let change = change.map(|(file_status, status)| StatusChange { status, file_status });
                (None, change.map(|change| Record::Status { domain, change }))
            }
            OldEdit::SigningKey { key } => (None, Some(Record::SigningKey { key })),
        };
        Ok(Entry { stamp: self.stamp, id, record })
    }
}

/// The body of what was not a rule is `{"version": 1, KIND: CONTENT}`.
fn record_of(domain: u32, body: Value) -> serde_json::Result<Record> {
    if domain & DOMAIN_FLAG == 0 {
        return Ok(Record::Rule { domain, body });
    }
    let domain = domain & !DOMAIN_FLAG;
    let content = body.as_object().and_then(|body| body.iter().find(|(key, _)| *key != "version"));
    match content.map(|(kind, content)| (kind.as_str(), content)) {
        Some(("exemption", body)) => Ok(Record::Exemption { domain, body: body.clone() }),
        Some(("policy", switch)) => Ok(Record::Policy { domain, switch: Deserialize::deserialize(switch)? }),
        Some(("setting", change)) => Ok(Record::Setting { domain, change: Deserialize::deserialize(change)? }),
        Some(("page_set", body)) => Ok(Record::PageSet { body: body.clone() }),
        _ => Err(Error::custom("a record is of no known kind")),
    }
}
