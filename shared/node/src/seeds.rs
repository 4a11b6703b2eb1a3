//! The file of seeds with which a server blinds its shares for a peer's repair.

use std::path::Path;

use zeroize::Zeroizing;

use crate::config::{ConfigError, read_text};

const HEADER: &str = "blindwall repair seeds 1";

/// A server's seeds, in the scheme's order.
pub type Seeds = Zeroizing<Vec<[u8; 32]>>;

/// The file's text: a header, then one seed a line, in hex.
pub fn to_text(seeds: &[[u8; 32]]) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(HEADER.len() + 1 + 65 * seeds.len()));
    text.extend([HEADER, "\n"]);
    for seed in seeds {
        text.extend([&Zeroizing::new(hex::encode(seed)), "\n"]);
    }
    text
}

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
