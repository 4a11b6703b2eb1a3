//! The file of repair seeds that release 1 gave each server. Later deals bring their own.

use std::path::Path;

use zeroize::Zeroizing;

use crate::config::{ConfigError, read_text};

const HEADER: &str = "blindwall repair seeds 1";

/// A server's seeds, in the scheme's order.
pub type Seeds = Zeroizing<Vec<[u8; 32]>>;

/// Reads a file that must hold `count` seeds.
pub fn read(path: &Path, count: usize) -> Result<Seeds, ConfigError> {
    let text = read_text(path)?;
    let mut lines = text.trim().lines();
    let mut seeds = Zeroizing::new(vec![[0; 32]; count]);
    let sound = lines.next() == Some(HEADER)
        && seeds
            .iter_mut()
            .all(|seed| lines.next().is_some_and(|line| hex::decode_to_slice(line, seed).is_ok()))
        && lines.next().is_none();
    sound
        .then_some(seeds)
        .ok_or_else(|| ConfigError::new(path, "is not this server's seeds; copy its folder again"))
}
