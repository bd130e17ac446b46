//! What the API and the console store besides rules: exemptions, policy switches, settings and custom page sets.
//!
//! They are rows of the rules table, so the ledger shares them with a fleet as it shares rules. Their domain id has its
//! top bit set, which no real domain's has. A 0.1.0 node therefore keeps them and passes them on, but does not use them.

use serde_json::{Value, json};
use strum::{IntoStaticStr, VariantArray};

use super::{Edit, Result, Store, StoredRule};

pub(super) const DOMAIN_FLAG: u32 = 1 << 31;
/// The domain of a document that belongs to none.
pub const NO_DOMAIN: u32 = 0;
const FORMAT_VERSION: u64 = 1;

/// What a document is. Its name is the key under which its row holds the content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum DocumentKind {
    /// An exemption, as it would be written in a file.
    Exemption,
    /// A policy's `slug`, the `mode` that the API gave it, and its `file_mode` at that time.
    Policy,
    /// A change to one of a domain's settings.
    Setting,
    /// A custom page set, as the API takes it. It is stored under [`NO_DOMAIN`].
    PageSet,
}

impl DocumentKind {
    fn key(self) -> &'static str {
        self.into()
    }
}

/// A stored document of one domain.
pub struct StoredDocument {
    pub id: u64,
    pub domain: u32,
    /// It is `None` if a later release wrote it in a newer format.
    pub content: Option<(DocumentKind, Value)>,
}

impl Edit {
    pub fn put_document(id: u64, domain: u32, kind: DocumentKind, content: &Value) -> Self {
        let body = json!({"version": FORMAT_VERSION, kind.key(): content});
        Self::Rule { id, domain: domain | DOMAIN_FLAG, body: Some(body) }
    }

    pub fn delete_document(id: u64, domain: u32) -> Self {
        Self::Rule { id, domain: domain | DOMAIN_FLAG, body: None }
    }
}

impl Store {
    /// Gives every document, in the order in which they were made.
    pub fn documents(&self) -> Result<Vec<StoredDocument>> {
        let document = |row: StoredRule| {
            let content =
                DocumentKind::VARIANTS.iter().find_map(|kind| Some((*kind, row.body.get(kind.key())?.clone())));
            let content = content.filter(|_| row.body["version"] == FORMAT_VERSION);
            StoredDocument { id: row.id, domain: row.domain & !DOMAIN_FLAG, content }
        };
        Ok(self.rule_rows(&format!("WHERE domain_id >= {DOMAIN_FLAG}"))?.into_iter().map(document).collect())
    }
}
