//! The tags that mean something to celwall itself.

/// On a client that a block with a duration has penalised.
pub const PENALTY: &str = "penalty";
/// Logs an event, as the action does.
pub const MONITOR: &str = "monitor";

pub struct KnownTag {
    pub name: &'static str,
    pub readable_name: &'static str,
    pub description: &'static str,
    /// Whether rules set it and celwall acts on it, and not the other way round.
    pub reserved: bool,
}

pub const KNOWN_TAGS: [KnownTag; 2] = [
    KnownTag {
        name: MONITOR,
        readable_name: "Monitor",
        description: "Logs an event for the request, and changes nothing.",
        reserved: true,
    },
    KnownTag {
        name: PENALTY,
        readable_name: "Penalty",
        description: "A block with a duration has penalised the client's address.",
        reserved: false,
    },
];
