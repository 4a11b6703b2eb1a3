//! What a source may cost.

use std::io::{self, Read};

use crate::error::Cause;

/// Bytes of a source, after decompression.
pub(crate) const MAX_BYTES: u64 = 1 << 30;
/// Entries of a source, duplicates included.
pub(crate) const MAX_ENTRIES: usize = 10_000_000;
/// Lines or values of a source. A gigabyte of tiny ones would take a minute to refuse.
pub(crate) const MAX_ITEMS: u64 = 50_000_000;
/// Bytes of a line.
pub(crate) const MAX_LINE: usize = 64 << 10;
/// Bytes of a JSON value, or of a table's row over several lines.
pub(crate) const MAX_VALUE: usize = 1 << 20;
/// Levels of JSON.
pub(crate) const MAX_DEPTH: usize = 32;
/// Columns of a table, distinct JSON fields, or sets.
pub(crate) const MAX_COLUMNS: usize = 4096;
/// Bytes of a zip file, which is held in memory.
pub(crate) const MAX_ZIP_BYTES: u64 = 128 << 20;

/// A reader that fails past a size, where [`Read::take`] would quietly cut the list short.
pub(crate) struct Capped<R, F> {
    pub input: R,
    pub left: u64,
    pub cause: F,
}

impl<R: Read, F: Fn() -> Cause> Read for Capped<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.left = self.left.checked_sub(count as u64).ok_or_else(&self.cause)?;
        Ok(count)
    }
}
