//! What can go wrong: in choosing a scheme, in reconstructing, and among the parties.

use crate::{Party, PartySet};

/// A cluster that cannot work, and what to choose instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}; {advice}")]
pub struct SchemeError {
    reason: String,
    advice: String,
}

impl SchemeError {
    pub(crate) fn new(reason: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { reason: reason.into(), advice: advice.into() }
    }
}

/// Why some replies give no value. More replies may cure either.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    /// There are fewer replies than a quorum.
    #[error("too few servers replied")]
    TooFew,
    /// No quorum of the replies fits together.
    #[error("the servers' shares do not fit together")]
    Inconsistent,
}

/// Why a party could not finish a protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    /// The channel ended while these parties were still awaited.
    #[error("no message came from server {0}")]
    Silent(PartySet),
    /// A party that cannot be done without sent a message of the wrong size or range.
    #[error("server {0} sent a malformed message")]
    Malformed(Party),
    /// Some party lied or holds damaged shares, and too few others remain to correct it.
    #[error("the servers' shares do not fit together")]
    Inconsistent,
    /// The dealer's material has the wrong size or range.
    #[error("the dealt material does not fit this computation")]
    Material,
    /// The caller's own arguments are wrong.
    #[error("invalid input: {0}")]
    Input(&'static str),
}
