//! Rebuilding one server's shares from its peers', without anyone learning a cell.
//!
//! Each peer sends its share plus a blinding that the seeds from `init` fix. The blindings lie on a
//! polynomial that is zero only at the asker's own point, so decoding gives it its share and no more.

mod choose;
mod donor;
mod rebuild;

use std::ops::Range;

pub use self::donor::Donor;
pub use self::rebuild::Repairer;

/// The pieces asked for at once.
pub const WINDOW: usize = 4;

/// The bytes of shares in a piece.
const CHUNK: usize = 256 << 10;

/// The bytes of one chunk, in shares of this size.
fn chunk(index: u32, size: usize) -> Range<usize> {
    let start = index as usize * CHUNK;
    start.min(size)..(start + CHUNK).min(size)
}
