//! Reads blocklists as they are published.
//!
//! A [`Source`] is streamed through decompression and decoding into the reader of its [`Format`],
//! which is told from the first lines. Nothing is written to disk, and whatever is doubtful is an
//! [`Error`]: a misread list is worse than none.
//!
//! ```
//! let list = b"; DROP list\n192.0.2.0/24 ; REF1\n";
//! let parsed = blindwall_lists::parse(list, &Default::default())?;
//! assert_eq!(parsed.ranges[0].to_string(), "192.0.2.0/24");
//! # Ok::<(), blindwall_lists::Error>(())
//! ```

mod annotation;
mod entry;
mod error;
mod fetch;
mod formats;
mod limits;
mod lines;
mod options;
mod report;
mod rule;
mod source;
mod tally;
mod unpack;

use std::fs::File;
use std::io;

pub use annotation::write_export;
pub use entry::{Entry, EntryError, parse_address, parse_entry};
pub use error::Error;
pub use options::{FetchOptions, Format, Options, SecretHeader};
pub use report::{Parsed, Report};
pub use rule::{Action, Comment, ListName, Rule};
pub use source::Source;

use error::Cause;
use source::Location;

/// Reads a list from a file, standard input or a URL.
pub fn read(source: &Source, options: &Options) -> Result<Parsed, Error> {
    Ok(match &source.0 {
        Location::Stdin => unpack::read(&mut io::stdin().lock(), options),
        Location::File(path) => unpack::read(&mut File::open(path).map_err(Cause::Io)?, options),
        Location::Url(url) => fetch::read(url, options),
    }?)
}

/// Reads a list that is already in memory.
pub fn parse(mut bytes: &[u8], options: &Options) -> Result<Parsed, Error> {
    Ok(unpack::read(&mut bytes, options)?)
}
