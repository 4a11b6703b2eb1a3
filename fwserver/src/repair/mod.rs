//! Rebuilding one server's shares from its peers', without anyone learning a cell.
//!
//! Each peer sends its share plus a blinding that the deal's seeds fix. The blindings lie on a
//! polynomial that is zero only at the asker's own point, so decoding gives it its share and no more.

mod choose;
mod donor;
mod rebuild;

use std::ops::Range;

use blindwall_protocol::layout::Offsets;

pub use self::donor::Donor;
pub use self::rebuild::Repairer;

/// The pieces asked for at once.
pub const WINDOW: usize = 4;

/// The bytes of shares in a piece.
const CHUNK: usize = 256 << 10;

/// How many chunks the shares make. The seeds after them are in none.
fn chunks(offsets: Offsets) -> u32 {
    offsets.seeds().start.div_ceil(CHUNK) as u32
}

/// The bytes of one chunk.
fn chunk(index: u32, offsets: Offsets) -> Range<usize> {
    let size = offsets.seeds().start;
    let start = index as usize * CHUNK;
    start.min(size)..(start + CHUNK).min(size)
}
