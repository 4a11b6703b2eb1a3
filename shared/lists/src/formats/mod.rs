//! The formats, and the choice of a reader.

mod columns;
mod detect;
mod export;
mod firewalls;
mod foreign;
pub(crate) mod json;
mod line;
mod peer;
mod plain;
mod rir;
mod sample;
mod table;
mod threat_report;

use std::io::Read;

use crate::error::Cause;
use crate::options::{Annotations, Format, Options};
use crate::parsed::Parsed;
use crate::tally::Tally;
use firewalls::{hosts_deny, ipset, iptables, mikrotik, nftables, nginx, suricata};
use sample::{SAMPLE_BYTES, Sample};
use table::Layout;

/// Reads UTF-8 text in the format that the options name, or else the one that it starts like.
pub(crate) fn read(input: &mut dyn Read, options: &Options) -> Result<Parsed, Cause> {
    let mut head = Vec::new();
    input.take(SAMPLE_BYTES as u64).read_to_end(&mut head)?;
    if head.contains(&0) {
        return Err(Cause::NotAList("binary data", "give text in UTF-8 or UTF-16"));
    }
    let sample = Sample::new(&head);
    foreign::check_markup(&sample)?;
    let format = detect::format(&sample, options);
    let warning = if sample.data.is_empty() { None } else { check_options(format, options)? };

    let (mut tally, format) = read_as(format, &mut head.chain(input), &sample, options)?;
    let wants_export =
        options.format == Some(Format::Export) && options.annotations == Annotations::Obey;
    if wants_export && format != Format::Export {
        return Err(Cause::DamagedExport("its first and last lines are missing".into()));
    }
    tally.warnings.extend(warning);
    tally.finish(format, options.strict)
}

/// Gives the format too, since a table may prove to be a plain list, and that an export.
fn read_as(
    format: Format,
    input: &mut dyn Read,
    sample: &Sample,
    options: &Options,
) -> Result<(Tally, Format), Cause> {
    let tally = match format {
        Format::Csv | Format::Ranges if !sample.data.is_empty() => {
            foreign::check(sample)?;
            return match Layout::find(sample, options)? {
                Some(layout) => Ok((table::read(input, &layout, options)?, layout.format())),
                None => plain::read(input, options),
            };
        }
        Format::Plain | Format::Export | Format::Csv | Format::Ranges => {
            return plain::read(input, options);
        }
        Format::PeerGuardian => {
            peer::read(input, options, peer::parse_guardian, peer::guardian_name)
        }
        Format::Emule => peer::read(input, options, peer::parse_emule, peer::emule_name),
        Format::Json => json::read(input, options),
        Format::Ipset => ipset::read(input, options),
        Format::Nftables => nftables::read(input, options),
        Format::Iptables => iptables::read(input, options),
        Format::Nginx => nginx::read(input, options),
        Format::HostsDeny => hosts_deny::read(input, sample, options),
        Format::Mikrotik => mikrotik::read(input, options),
        Format::Suricata => suricata::read(input, options),
        Format::Rir => rir::read(input, options),
    };
    Ok((tally?, format))
}

/// Refuses an option that the format would ignore, or warns of one that it does not need.
fn check_options(format: Format, options: &Options) -> Result<Option<String>, Cause> {
    use Format::*;
    if options.country.is_some() && format != Rir {
        let advice = "--country needs a registry's delegation file, and this is none";
        return Err(Cause::Setting(advice.into()));
    }
    let Some(column) = &options.column else { return Ok(None) };
    let no_columns = format!("the {format} format has no columns to choose");
    match format {
        Csv | Ranges | Json | Ipset | Nftables | Mikrotik => Ok(None),
        Plain if column == "*" => Ok(None),
        // A feed may still be set up to read one of these as a table.
        Iptables | Nginx | HostsDeny | Suricata | Rir
            if column == "*" || column.parse::<u32>().is_ok() =>
        {
            Ok(Some(no_columns + ", so --column was not used"))
        }
        _ => Err(Cause::Setting(no_columns)),
    }
}
