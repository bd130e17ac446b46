//! Every kind of record that a node stores and a fleet shares.
//!
//! A record is kept in one of two ways, as [`Record::expiry`] says:
//!
//! - What an operator makes lasts until it is deleted. It is an entry of the ledger (`store/ledger.rs`), which is on
//!   disk and in Redis before it takes effect.
//! - What traffic causes expires. It takes effect in [`State`] first, and is saved (`store/expiring.rs`) and sent
//!   (`fleet/messages.rs`) in the background.
//!
//! A record is stored as its JSON, so the names in these types are part of the format.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use strum::{EnumDiscriminants, IntoStaticStr, VariantArray};

use crate::engine::Status;
use crate::rule::Mode;
use crate::state::{Client, FloodRecord, FloodSettings, LastingTag, Penalty, State, TagOwner};
use crate::util::time::Timestamp;

/// A rule's or an exemption's `body` has the configuration file's keys, and a page set's has the API's.
#[derive(Clone, Deserialize, Serialize, EnumDiscriminants)]
#[serde(rename_all = "snake_case")]
#[strum_discriminants(name(RecordKind), derive(IntoStaticStr, VariantArray), strum(serialize_all = "snake_case"))]
pub enum Record {
    Rule { domain: u32, body: Value },
    Exemption { domain: u32, body: Value },
    Policy { domain: u32, switch: PolicySwitch },
    Setting { domain: u32, change: SettingChange },
    Status { domain: u32, change: StatusChange },
    PageSet { body: Value },
    SigningKey { key: String },
    Penalty { client: Client, penalty: Penalty },
    Tag(LastingTag),
    Flood(FloodRecord),
}

/// A change of a policy's mode through the API.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
pub struct PolicySwitch {
    pub slug: String,
    pub mode: Mode,
    /// The mode that the file gave the policy at the time.
    pub file_mode: Mode,
}

/// A change to one of a domain's settings. `file_value` is what the file said at the time.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
#[serde(tag = "key", rename_all = "snake_case")]
pub enum SettingChange {
    Api { value: ApiSettings, file_value: ApiSettings },
    Ddos { value: Option<FloodSettings>, file_value: Option<FloodSettings> },
    FloodSwitch { is_on: bool },
}

/// A domain's `api` setting.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
pub struct ApiSettings {
    pub is_api: bool,
    pub api_urls: Vec<String>,
}

/// A change of a domain's status through the API.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct StatusChange {
    pub status: Status,
    /// The status that the file gave the domain at the time.
    pub file_status: Status,
}

/// How an expiring record is filed.
pub struct Expiry {
    pub domain: u32,
    /// Tells it from the domain's other records of its kind.
    pub name: String,
    /// When it ceases to have an effect.
    pub until: Timestamp,
    /// When it may be deleted. One that was ended by hand is kept, so that an older copy cannot bring it back.
    pub keep_until: Timestamp,
}

impl Record {
    pub fn kind(&self) -> RecordKind {
        self.into()
    }

    /// The domains that it applies to.
    pub fn domains(&self) -> Vec<u32> {
        match self {
            Self::Rule { domain, .. }
            | Self::Exemption { domain, .. }
            | Self::Policy { domain, .. }
            | Self::Setting { domain, .. }
            | Self::Status { domain, .. }
            | Self::Penalty { client: Client { domain, .. }, .. }
            | Self::Tag(LastingTag { domain, .. })
            | Self::Flood(FloodRecord { domain, .. }) => vec![*domain],
            Self::PageSet { body } => page_set_domains(body),
            Self::SigningKey { .. } => Vec::new(),
        }
    }

    /// Gives `None` for a record of the ledger.
    pub fn expiry(&self) -> Option<Expiry> {
        match self {
            Self::Rule { .. }
            | Self::Exemption { .. }
            | Self::Policy { .. }
            | Self::Setting { .. }
            | Self::Status { .. }
            | Self::PageSet { .. }
            | Self::SigningKey { .. } => None,
            Self::Penalty { client, penalty } => {
                let name = format!("{} {}", client.network, if client.enforced { "enforced" } else { "monitored" });
                Some(Expiry { domain: client.domain, name, until: penalty.until, keep_until: penalty.keep_until() })
            }
            Self::Tag(tag) => {
                let name = match tag.owner {
                    TagOwner::Address(network) => format!("{network} {}", tag.name),
                    TagOwner::Session(id) => format!("{:032x} {}", u128::from_be_bytes(id), tag.name),
                };
                Some(Expiry { domain: tag.domain, name, until: tag.until, keep_until: tag.until })
            }
            Self::Flood(flood) => {
                let name = String::new();
                Some(Expiry { domain: flood.domain, name, until: flood.until, keep_until: flood.keep_until() })
            }
        }
    }

    /// Puts a stored record that expires back into effect.
    pub fn restore(self, state: &State, now: Timestamp) {
        match self {
            Self::Penalty { client, penalty } => state.restore_penalty(client, penalty, now),
            Self::Tag(tag) => _ = state.restore_tag(&tag, now),
            Self::Flood(flood) => state.merge_flood(flood, now),
            Self::Rule { .. }
            | Self::Exemption { .. }
            | Self::Policy { .. }
            | Self::Setting { .. }
            | Self::Status { .. }
            | Self::PageSet { .. }
            | Self::SigningKey { .. } => {}
        }
    }

    /// Every expiring record that is worth keeping.
    pub fn all_in(state: &State, now: Timestamp) -> Vec<Self> {
        Self::collect(state.penalties_and_lifts(now), state.find_lasting_tags(now, |_| true), state.floods(now))
    }

    /// Takes the expiring records that have changed since they were last saved.
    pub fn take_unsaved(state: &State) -> Vec<Self> {
        Self::collect(state.take_unsaved_penalties(), state.take_unsaved_tags(), state.take_unsaved_floods())
    }

    /// Takes up to `max` of each kind of those that have changed since they were last sent to the fleet.
    pub fn take_unsent(state: &State, max: usize) -> Vec<Self> {
        Self::collect(state.take_unsent_penalties(max), state.take_unsent_tags(max), state.take_unsent_floods())
    }

    /// The penalties come first, because their lifts cancel older tags.
    fn collect(penalties: Vec<(Client, Penalty)>, tags: Vec<LastingTag>, floods: Vec<FloodRecord>) -> Vec<Self> {
        let penalties = penalties.into_iter().map(|(client, penalty)| Self::Penalty { client, penalty });
        penalties.chain(tags.into_iter().map(Self::Tag)).chain(floods.into_iter().map(Self::Flood)).collect()
    }
}

/// The ids of the domains that use a page set.
pub fn page_set_domains(body: &Value) -> Vec<u32> {
    Vec::deserialize(&body["domains"]).unwrap_or_default()
}
