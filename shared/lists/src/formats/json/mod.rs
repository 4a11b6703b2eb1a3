//! JSON and JSON Lines of any shape, read as a stream.
//!
//! Every string counts towards the column named by its keys, such as `prefixes.ip_prefix`. Records
//! of STIX, MISP and CrowdSec are known by their fields, whatever they are wrapped in.

mod envelope;
pub(crate) mod events;
mod fields;
mod stix;
mod stix_pattern;
mod waiting;
mod walk;

use std::io::Read;

use crate::error::Cause;
use crate::options::Options;
use crate::tally::Tally;
pub(crate) use walk::Walk;

pub(super) fn starts(line: &str) -> bool {
    let opens = |rest: &str| rest.is_empty() || rest.starts_with(['{', '[', ']', '"']);
    line == "null"
        || line.starts_with('{')
        || line.strip_prefix('[').is_some_and(|rest| opens(rest.trim_start()))
}

pub(super) fn read(input: &mut dyn Read, options: &Options) -> Result<Tally, Cause> {
    let mut walk = Walk::new(options.clone());
    events::for_each(input, &mut |event, line| walk.add(event, line))?;
    walk.finish()
}
