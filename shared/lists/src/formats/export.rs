//! Checks that an export is whole, by its first and last lines.

use crate::annotation::{EXPORT_VERSION, Frame};
use crate::error::Cause;
use crate::options::Format;
use crate::tally::Tally;

/// Where the reader is in an export, with the number of rules read by then.
#[derive(Clone, Copy)]
pub(super) enum Export {
    Absent,
    Open(usize),
    Closed(usize),
}

impl Export {
    pub fn advance(&mut self, frame: Frame, tally: &Tally, line: u64) -> Result<(), Cause> {
        let read = tally.rules.len();
        *self = match (*self, frame) {
            (_, Frame::Header { version: Some(version) }) if version > EXPORT_VERSION => {
                return Err(Cause::NewerExport { found: version, known: EXPORT_VERSION });
            }
            (Self::Absent | Self::Closed(_), Frame::Header { version: Some(EXPORT_VERSION) }) => {
                self.finish(tally)?;
                Self::Open(read)
            }
            (Self::Open(before), Frame::Trailer { rules: Some(counted) }) => {
                Self::Closed(read).finish(tally)?;
                check_count(counted, read - before)?;
                Self::Closed(read)
            }
            _ => {
                return Err(Cause::DamagedExport(format!("line {line} is spoilt or out of place")));
            }
        };
        Ok(())
    }

    pub fn finish(self, tally: &Tally) -> Result<Format, Cause> {
        match self {
            Self::Absent => Ok(Format::Plain),
            Self::Open(_) => Err(Cause::Truncated("the export's last line is missing".into())),
            _ if tally.skipped.count > 0 => Err(Cause::DamagedExport(tally.skipped.to_string())),
            Self::Closed(rules) if rules == tally.len() && tally.left_out.total() == 0 => {
                Ok(Format::Export)
            }
            Self::Closed(_) => Err(Cause::DamagedExport(
                "it holds entries without an annotation, or after its last line".into(),
            )),
        }
    }
}

fn check_count(counted: usize, read: usize) -> Result<(), Cause> {
    let mismatch = || format!("its last line counts {counted} rules, but it holds {read}");
    if counted == read { Ok(()) } else { Err(Cause::DamagedExport(mismatch())) }
}
