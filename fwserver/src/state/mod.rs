//! The public state that the servers agree on. Nothing here reads a clock, a file or a share.

mod approvals;
mod chain;
mod history;
mod machine;
mod motions;
pub mod policy;
#[cfg(test)]
pub mod samples;
pub mod snapshot;
#[cfg(test)]
mod tests;
mod vault;

pub use self::chain::{Chain, Decided, Work};
pub use self::history::History;
pub use self::machine::{Invalid, State};
pub use self::vault::{Timers, VaultState};

fn require(condition: bool, otherwise: impl Into<Invalid>) -> Result<(), Invalid> {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}
