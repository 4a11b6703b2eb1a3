//! The public state that the servers agree on. Nothing here reads a clock, a file or a share.

mod chain;
mod machine;
pub mod policy;
#[cfg(test)]
pub mod samples;
#[cfg(test)]
mod tests;

pub use self::chain::{Chain, Decided, Work};
pub use self::machine::{Invalid, State, Timers};
