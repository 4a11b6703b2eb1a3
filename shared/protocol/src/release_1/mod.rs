//! The bytes of release 1: its heads and updates, which a cluster keeps until its upgrade, and its
//! messages, which a machine that still runs it must be sent.
//!
//! The types here only say how things are laid out. A conversion into one gives None for whatever
//! release 1 cannot say, so two different things never have the same bytes.

mod messages;
mod state;

pub use self::state::summary;
pub use self::state::{CertifiedHead, MAX_MEMBERS};
pub(crate) use self::state::{body, from_body, to_sign};
