//! The formats, and how to tell them apart.

mod columns;
mod ipset;
mod json;
mod layout;
mod names;
mod nftables;
mod peer;
mod plain;
mod table;

use std::io::Read;

use crate::annotation::{self, Frame};
use crate::error::Cause;
use crate::lines;
use crate::options::{Format, Options};
use crate::report::Parsed;
use layout::Layout;

/// Detection looks at this many bytes, and at no more lines of them than `SAMPLE_LINES`.
const SAMPLE_BYTES: usize = 256 << 10;
const SAMPLE_LINES: usize = 1000;
const CHECK_DOWNLOAD: &str = "check the URL or the download";

/// Reads UTF-8 text in the format that the options name, or else the one that it starts like.
pub(crate) fn read(input: &mut dyn Read, options: &Options) -> Result<Parsed, Cause> {
    let mut head = Vec::new();
    input.take(SAMPLE_BYTES as u64).read_to_end(&mut head)?;
    let sample = Sample::new(&head)?;
    let input = &mut head.chain(input);
    let wanted = options.column.as_deref();

    let mut format = match options.format {
        // Any other reader would take an allow rule for a block rule.
        None | Some(Format::Csv) if sample.is_ours() => Format::Plain,
        Some(format) => format,
        None => detect(&sample, wanted.is_some())?,
    };
    let tally = match format {
        Format::Json => json::read(input, wanted)?,
        Format::Ipset => ipset::read(input, wanted)?,
        Format::Nftables => nftables::read(input, wanted)?,
        Format::Csv | Format::Ranges if !sample.data.is_empty() => {
            let tally;
            (tally, format) = match Layout::find(&sample, options)? {
                Some(layout) => (table::read(input, &layout)?, layout.format()),
                None => plain::read(input)?,
            };
            tally
        }
        _ if wanted.is_some() && !sample.data.is_empty() => {
            return Err(Cause::Setting(format!("the {format} format has no columns to choose")));
        }
        Format::PeerGuardian => peer::read(input, peer::parse_guardian)?,
        Format::Emule => peer::read(input, peer::parse_emule)?,
        Format::Plain | Format::Export | Format::Csv | Format::Ranges => {
            let tally;
            (tally, format) = plain::read(input)?;
            tally
        }
    };
    if options.format == Some(Format::Export) && format != Format::Export {
        return Err(Cause::DamagedExport("its first and last lines are missing".into()));
    }
    tally.finish(format, options.strict)
}

/// Says `Csv` for whatever may be a table; its [`Layout`] has the last word.
fn detect(sample: &Sample, has_column: bool) -> Result<Format, Cause> {
    let Some(first) = sample.data.first() else { return Ok(Format::Plain) };
    Ok(if json::starts(first) {
        Format::Json
    } else if sample.data.iter().take(20).any(|line| ipset::starts(line)) {
        Format::Ipset
    } else if sample.data.iter().take(20).any(|line| nftables::starts(line)) {
        Format::Nftables
    } else if has_column {
        Format::Csv
    } else if sample.mostly(peer::is_emule) {
        Format::Emule
    } else if sample.mostly(peer::is_guardian) {
        Format::PeerGuardian
    } else if sample.data.iter().all(|line| plain::may_have_bare_length(line)) {
        return Err(Cause::BareLengths);
    } else if plain::is_typical(first) && sample.mostly(plain::is_typical) {
        Format::Plain
    } else {
        Format::Csv
    })
}

/// The first lines of a source.
struct Sample {
    /// All that are not blank, with their numbers.
    lines: Vec<(u64, String)>,
    /// Those that are no comments, trimmed.
    data: Vec<String>,
}

impl Sample {
    fn new(head: &[u8]) -> Result<Self, Cause> {
        if head.contains(&0) {
            return Err(Cause::NotAList("binary data", "give text in UTF-8 or UTF-16"));
        }
        let (mut lines, mut data) = (Vec::new(), Vec::new());
        // JSON and nftables may put everything on one line, so a long one is cut and not refused.
        lines::for_each_in(head, head.len() < SAMPLE_BYTES, |number, line| {
            let trimmed = line.trim_matches(lines::is_blank);
            if data.len() < SAMPLE_LINES {
                lines.push((number, line.to_owned()));
                data.extend((!lines::is_comment(trimmed)).then(|| trimmed.to_owned()));
            }
        });
        if data.first().is_some_and(|line| is_markup(line)) {
            return Err(Cause::NotAList("an HTML or XML page", CHECK_DOWNLOAD));
        }
        Ok(Self { lines, data })
    }

    fn mostly(&self, test: impl Fn(&str) -> bool) -> bool {
        2 * self.data.iter().filter(|line| test(line)).count() > self.data.len()
    }

    fn is_ours(&self) -> bool {
        self.lines.iter().any(|(_, line)| {
            Frame::parse(line).is_some()
                || annotation::is_annotated(line) && plain::is_typical(line)
        })
    }
}

/// A PeerGuardian name may start with `<` too.
fn is_markup(line: &str) -> bool {
    line.starts_with('<') && !peer::is_guardian(line)
}
