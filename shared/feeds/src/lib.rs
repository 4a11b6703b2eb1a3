//! Fetches lists from files, standard input and URLs, straight into [`blindwall_lists`].

mod error;
mod fetch;
mod options;
mod source;

use std::fs::File;
use std::io;

use blindwall_lists::{Options, Parsed};

pub use error::Error;
pub use options::{FetchOptions, SecretHeader};
pub use source::Source;

use error::Cause;
use source::Location;

/// Reads a list from a file, standard input or a URL. Only a URL needs `fetch`.
pub fn read(source: &Source, options: &Options, fetch: &FetchOptions) -> Result<Parsed, Error> {
    let parsed = match &source.0 {
        Location::Stdin => blindwall_lists::read(io::stdin().lock(), options),
        Location::File(path) => {
            blindwall_lists::read(File::open(path).map_err(Cause::Io)?, options)
        }
        Location::Url(url) => return Ok(fetch::read(url, options, fetch)?),
    };
    Ok(parsed.map_err(Cause::from)?)
}
