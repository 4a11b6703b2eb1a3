//! What a source may cost.

/// Bytes of a source, after decompression.
pub(crate) const MAX_BYTES: u64 = 1 << 30;
/// Ranges of a source, duplicates included.
pub(crate) const MAX_RANGES: usize = 10_000_000;
/// Lines or values of a source. A gigabyte of tiny ones would take a minute to refuse.
pub(crate) const MAX_VALUES: u64 = 50_000_000;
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
/// Bytes of the name of a JSON field or a set.
pub(crate) const MAX_NAME: usize = 1024;
