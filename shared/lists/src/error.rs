//! Why a source was refused.

use std::io;

use crate::limits::{
    MAX_BYTES, MAX_COLUMNS, MAX_DEPTH, MAX_LINE, MAX_RANGES, MAX_VALUE, MAX_VALUES, MAX_ZIP_BYTES,
};
use crate::skipped::Skipped;

/// The advice for a source that is some other document.
pub(crate) const CHECK_DOWNLOAD: &str = "check the URL or the download";

/// Why a source or a setting was refused, and what to do next.
///
/// The message is one line, safe to print and to log: it holds no range, URL or secret.
/// The caller adds which source it is about.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(pub(crate) Cause);

impl Error {
    /// The error that the input itself returned, if that is why reading stopped.
    pub fn into_io(self) -> Result<io::Error, Self> {
        match self.0 {
            Cause::Io(error) => Ok(error),
            cause => Err(Self(cause)),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error(
        "a list's name is 1 to 64 letters, digits, '.', '_' or '-', and starts with a letter or digit"
    )]
    ListName,
    #[error("a comment is 1 to 200 bytes long")]
    Comment,
    #[error("{0}")]
    Setting(String),
    #[error("cannot read it: {0}")]
    Io(io::Error),
    #[error("the archive is truncated, damaged or unreadable: {0}; fetch it again, or unpack it")]
    Archive(String),
    #[error(
        "the zip file holds {0} files, not one list; unpack the list and give it on standard input"
    )]
    ZipMembers(usize),
    #[error("this is {0}, not a list; {1}")]
    NotAList(&'static str, &'static str),
    #[error("the JSON is not valid: {0}; check the download")]
    Json(serde_json::Error),
    #[error("a quote on line {0} is never closed; mend it, or fetch the list again")]
    OpenQuote(u64),
    #[error(
        "several {0} could hold the addresses: {1}; choose with --column NAME, or take all with --column '*'{more}",
        more = if *.0 == "columns" { ", or give --format ranges if they are start and end" } else { "" }
    )]
    Ambiguous(&'static str, String),
    #[error("there is no column {0}; choose from {1}")]
    NoSuchColumn(String, String),
    #[error(
        "{place} may be a prefix length or a count of addresses; if so, write each network as ADDRESS/LENGTH or FIRST-LAST, and if not, give --format {format}"
    )]
    MayBeSizes { place: String, format: &'static str },
    #[error("{0} lists addresses to allow, not to block; load it with --allow, or choose another")]
    OnlyAllowed(String),
    #[error(
        "the rules do not simply drop what is in {0}; if you want it listed all the same, name it with --column"
    )]
    NotDropped(String),
    #[error("{0}; choose with --country CODE, or take all with --country '*'")]
    Country(String),
    #[error("line {0} {1}, which a list cannot do; remove the line, and use an allow rule for it")]
    Exception(u64, &'static str),
    #[error(
        "this does not look like a list: {valid} valid and {skipped}; check the download, or give --format or --column"
    )]
    MostlyInvalid { valid: usize, skipped: Skipped },
    #[error("{0}; mend the list, or leave out --strict to skip such lines")]
    Strict(Skipped),
    #[error("the list is truncated: {0}; fetch or copy it again")]
    Truncated(String),
    #[error("the export is damaged: {0}; restore it from another copy")]
    DamagedExport(String),
    #[error(
        "the export has version {found}, but this program reads only version {known}; upgrade Blindwall"
    )]
    NewerExport { found: u32, known: u32 },
    #[error(
        "line {0} is longer than the limit of {limit} KiB; check that this is a list, with one entry a line",
        limit = MAX_LINE >> 10
    )]
    LongLine(u64),
    #[error("it is larger than the limit of {} GiB after decompression; split it", MAX_BYTES >> 30)]
    TooLarge,
    #[error("it holds more than the limit of {MAX_RANGES} entries; aggregate or shorten it")]
    TooManyRanges,
    #[error("it holds more than the limit of {MAX_VALUES} lines or values; shorten it")]
    TooManyValues,
    #[error("a value on line {0} is longer than the limit of {limit} MiB; check that this is a list", limit = MAX_VALUE >> 20)]
    LongValue(u64),
    #[error(
        "the JSON is nested deeper than the limit of {MAX_DEPTH} levels; check that this is a list"
    )]
    DeepJson,
    #[error(
        "it has more than the limit of {MAX_COLUMNS} columns, fields or sets, or an endless name; put one entry on each line"
    )]
    TooManyColumns,
    #[error("the zip file is larger than the limit of {} MiB; use gzip, or unpack it", MAX_ZIP_BYTES >> 20)]
    LargeZip,
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        Self(cause)
    }
}

/// Readers are stacked, so a cause travels through the outer ones inside an [`io::Error`].
impl From<Cause> for io::Error {
    fn from(cause: Cause) -> Self {
        Self::other(cause)
    }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::Io)
    }
}
