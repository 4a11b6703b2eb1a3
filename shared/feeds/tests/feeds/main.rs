//! Sources, read through the public interface from real servers on loopback.

mod fetch;
mod server;
mod services;

use std::io::Write;

use blindwall_lists::Parsed;
use flate2::{Compression, write::GzEncoder};

/// The distinct ranges in order, with spaces between.
fn listed(parsed: &Parsed) -> String {
    let mut ranges = parsed.ranges.clone();
    ranges.sort();
    ranges.dedup();
    ranges.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}
