//! The formats, and how to tell them apart.

mod plain;

use std::io::Read;

use crate::error::Cause;
use crate::options::Options;
use crate::report::Parsed;

pub(crate) fn read(input: &mut dyn Read, options: &Options) -> Result<Parsed, Cause> {
    let (tally, format) = plain::read(input)?;
    tally.finish(format, options.strict)
}
