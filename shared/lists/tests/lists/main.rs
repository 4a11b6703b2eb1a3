//! Lists go in through the public interface, and what comes out is compared with what they say.

mod firewalls;
mod formats;
mod inputs;
mod intel;
mod limits;
mod meaning;
mod options;
mod properties;
mod real;
mod rules;
mod text;

use std::io::Write;
use std::path::{Path, PathBuf};

use blindwall_lists::{Format, Options, Parsed, parse};
use flate2::{Compression, write::GzEncoder};

fn samples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("samples")
}

fn sample(name: &str) -> String {
    std::fs::read_to_string(samples().join(name)).unwrap()
}

#[track_caller]
fn accept(bytes: impl AsRef<[u8]>) -> Parsed {
    accept_with(bytes, &Options::default())
}

#[track_caller]
fn accept_with(bytes: impl AsRef<[u8]>, options: &Options) -> Parsed {
    match parse(bytes.as_ref(), options) {
        Ok(parsed) => parsed,
        Err(error) => panic!("{error}\n{}", excerpt(bytes.as_ref())),
    }
}

fn column(name: &str) -> Options {
    Options { column: Some(name.into()), ..Options::default() }
}

fn format(format: Format) -> Options {
    Options { format: Some(format), ..Options::default() }
}

#[track_caller]
fn assert_reads(list: &str, ranges: &str) {
    let parsed = accept_with(list, &Options { strict: true, ..Options::default() });
    assert_eq!(listed(&parsed), ranges, "{list}");
}

/// Asserts a refusal whose message holds `cause`.
#[track_caller]
fn refuse(bytes: impl AsRef<[u8]>, cause: &str) {
    refuse_with(bytes, &Options::default(), cause);
}

#[track_caller]
fn refuse_with(bytes: impl AsRef<[u8]>, options: &Options, cause: &str) {
    let text = excerpt(bytes.as_ref());
    match parse(bytes.as_ref(), options) {
        Ok(parsed) => panic!("accepted: {}\n{text}", parsed.report()),
        Err(error) => assert!(error.to_string().contains(cause), "{error}\n{text}"),
    }
}

fn excerpt(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(400)]).into()
}

/// The ranges in order, with spaces between.
fn listed(parsed: &Parsed) -> String {
    let mut ranges = parsed.ranges.clone();
    ranges.sort();
    ranges.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
}

/// The report, as `inspect --json` prints it.
fn summary(parsed: &Parsed) -> serde_json::Value {
    serde_json::to_value(parsed.report()).unwrap()
}

/// How many records were left out for one reason.
fn left_out(parsed: &Parsed, reason: &str) -> u64 {
    summary(parsed)["left_out"][reason].as_u64().unwrap_or(0)
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}
