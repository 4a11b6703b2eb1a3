//! Reads blocklists as they are published.
//!
//! The input is streamed through decompression and decoding into the reader of its [`Format`],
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
mod decisions;
mod error;
mod exceptions;
mod finding;
mod formats;
mod left_out;
mod limits;
mod lines;
mod meaning;
mod notation;
mod options;
mod origin;
mod pages;
mod parsed;
mod report;
mod rule;
mod skipped;
mod tally;
mod text;
mod time;
mod unpack;

use std::io::Read;

pub use annotation::write_export;
pub use decisions::{Decision, Decisions};
pub use error::Error;
pub use notation::{NotationError, WrittenRange, parse_address, parse_range};
pub use options::{Annotations, Format, Options};
pub use origin::{Origin, Stamp};
pub use pages::{Page, Pages, Service};
pub use parsed::Parsed;
pub use report::Report;
pub use rule::{Action, Comment, ListName, Rule};
pub use text::Escaped;

/// Reads a list to its end. If `input` fails, [`Error::into_io`] gives its error back.
pub fn read(mut input: impl Read, options: &Options) -> Result<Parsed, Error> {
    let options = options.at_present();
    Ok(unpack::read(&mut input, &mut |text| formats::read(text, &options))?)
}

/// Reads a list that is already in memory.
pub fn parse(bytes: &[u8], options: &Options) -> Result<Parsed, Error> {
    read(bytes, options)
}
