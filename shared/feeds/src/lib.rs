//! Fetches lists from files, standard input, URLs and services, straight into [`blindwall_lists`].
//!
//! [`read`] and [`Feed::read`] give all that a source lists now. A [`Follower`] does so again and
//! again, and asks a service that keeps a stream only for what changed. Nothing is written to disk.

mod error;
mod feed;
mod follow;
mod http;
mod options;
mod services;
mod source;

use std::fs::File;
use std::io;

use blindwall_lists::{Options, Parsed};

pub use error::Error;
pub use feed::{Feed, Kind, Search};
pub use follow::{Follower, Listing, Reading};
pub use options::{FetchOptions, SecretHeader};
pub use source::Source;

use error::{Cause, Failure};
use http::{Client, Request};
use source::Location;

/// Reads a list from a file, standard input or a URL. Only a URL needs `fetch`.
pub fn read(source: &Source, options: &Options, fetch: &FetchOptions) -> Result<Parsed, Error> {
    let parse = |input: &mut dyn io::Read| Ok(blindwall_lists::read(input, options)?);
    Ok(match &source.0 {
        Location::Stdin => parse(&mut io::stdin().lock()),
        Location::File(path) => parse(&mut File::open(path).map_err(Cause::Io)?),
        Location::Url(url) => {
            let client = Client::new(fetch)?;
            let request = Request::get(url.clone(), "*/*");
            http::retry(fetch.retries, Failure::may_pass, || parse(&mut client.send(&request, 0)?))
        }
    }?)
}
