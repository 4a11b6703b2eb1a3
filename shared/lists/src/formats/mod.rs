//! The formats, and how to tell them apart.

mod cell;
mod columns;
mod export;
mod ipset;
mod json;
mod layout;
mod names;
mod nftables;
mod peer;
mod plain;
mod rows;
mod sample;
mod table;

use std::io::Read;

use crate::annotation::{self, Frame};
use crate::error::{CHECK_DOWNLOAD, Cause};
use crate::options::{Annotations, Format, Options};
use crate::parsed::Parsed;
use layout::Layout;
use sample::{SAMPLE_BYTES, Sample};

/// Reads UTF-8 text in the format that the options name, or else the one that it starts like.
pub(crate) fn read(input: &mut dyn Read, options: &Options) -> Result<Parsed, Cause> {
    let mut head = Vec::new();
    input.take(SAMPLE_BYTES as u64).read_to_end(&mut head)?;
    if head.contains(&0) {
        return Err(Cause::NotAList("binary data", "give text in UTF-8 or UTF-16"));
    }
    let sample = Sample::new(&head);
    if sample.data.first().is_some_and(|line| is_markup(line)) {
        return Err(Cause::NotAList("an HTML or XML page", CHECK_DOWNLOAD));
    }
    let obeys = options.annotations == Annotations::Obey;
    let input = &mut head.chain(input);
    let wanted = options.column.as_deref();

    let mut format = match options.format {
        // Any other reader would take an allow rule for a block rule.
        None | Some(Format::Csv) if obeys && is_ours(&sample) => Format::Plain,
        Some(format) => format,
        None => detect(&sample, wanted.is_some())?,
    };
    let tally = match format {
        Format::Json => json::read(input, options)?,
        Format::Ipset => ipset::read(input, options)?,
        Format::Nftables => nftables::read(input, options)?,
        Format::Csv | Format::Ranges if !sample.data.is_empty() => {
            let tally;
            (tally, format) = match Layout::find(&sample, options)? {
                Some(layout) => (table::read(input, &layout, options)?, layout.format()),
                None => plain::read(input, options)?,
            };
            tally
        }
        _ if wanted.is_some() && !sample.data.is_empty() => {
            return Err(Cause::Setting(format!("the {format} format has no columns to choose")));
        }
        Format::PeerGuardian => {
            peer::read(input, options, peer::parse_guardian, peer::guardian_name)?
        }
        Format::Emule => peer::read(input, options, peer::parse_emule, peer::emule_name)?,
        Format::Plain | Format::Export | Format::Csv | Format::Ranges => {
            let tally;
            (tally, format) = plain::read(input, options)?;
            tally
        }
    };
    if obeys && options.format == Some(Format::Export) && format != Format::Export {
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

/// Whether the sample has our annotations, or the first or last line of an export.
fn is_ours(sample: &Sample) -> bool {
    sample.lines.iter().any(|(_, line)| {
        Frame::parse(line).is_some() || annotation::is_annotated(line) && plain::is_typical(line)
    })
}

/// A PeerGuardian name may start with `<` too.
fn is_markup(line: &str) -> bool {
    line.starts_with('<') && !peer::is_guardian(line)
}
