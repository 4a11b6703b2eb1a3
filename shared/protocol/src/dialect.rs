//! The versions of the wire protocol. Two machines speak the newest that both know, so a cluster can
//! be upgraded one machine at a time.

use crate::message::{Refusal, ServerMessage};

/// A version of the wire protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// That of release 1.
    First,
    /// Adds the reason why an update is refused, and the server's clock.
    Second,
}

impl Dialect {
    /// All that this release speaks, the preferred one first.
    pub const ALL: [Self; 2] = [Self::Second, Self::First];

    /// Its name in the TLS handshake (ALPN).
    pub fn name(self) -> &'static [u8] {
        match self {
            Self::First => b"blindwall/1",
            Self::Second => b"blindwall/2",
        }
    }

    /// The nearest thing to a message that a client of this dialect can decode, if there is any.
    pub fn translate(self, message: ServerMessage) -> Option<ServerMessage> {
        match (self, message) {
            (Self::First, ServerMessage::Reply { id, result: Err(Refusal::Flawed(_)) }) => {
                Some(ServerMessage::Reply { id, result: Err(Refusal::Invalid) })
            }
            (Self::First, ServerMessage::Clock(_)) => None,
            (_, message) => Some(message),
        }
    }
}
