//! The delegation files of the regional internet registries.
//!
//! A record is `registry|country|type|start|size|date|status`. The size is a count of addresses
//! for IPv4, and a prefix length for IPv6.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr};

use blindwall_filter::Range;

use super::columns::quoted;
use crate::error::Cause;
use crate::finding::Finding;
use crate::left_out::Reason;
use crate::lines;
use crate::notation::{self, NotationError, parse_address};
use crate::options::Options;
use crate::tally::Tally;

pub(super) fn starts(line: &str) -> bool {
    let is_type = |word| matches!(word, "asn" | "ipv4" | "ipv6");
    line.matches('|').count() >= 5 && line.split('|').nth(2).is_some_and(is_type)
}

pub(super) fn read(input: &mut dyn Read, options: &Options) -> Result<Tally, Cause> {
    let choice =
        options.country.as_deref().filter(|codes| *codes != "*").map(str::to_ascii_uppercase);
    let wanted: Option<Vec<_>> =
        choice.as_deref().map(|codes| codes.split(',').map(str::trim).collect());
    let mut tally = Tally::default();
    let mut countries = BTreeSet::new();
    let mut announced = None;
    let mut records = 0u64;
    lines::for_each_command(input, |number, line| {
        let finding = match line.split('|').map(str::trim).collect::<Vec<_>>()[..] {
            [_, "*", _, "*", _, "summary"] => return Ok(()),
            [_, _, "asn", _, _, _, _, ..] => Finding::LeftOut(Reason::NoAddress),
            [_, country, "ipv4" | "ipv6", start, size, _, status, ..] => {
                let country = country.to_ascii_uppercase();
                match status.to_ascii_lowercase().as_str() {
                    "allocated" | "assigned" if country.len() == 2 => {
                        let is_wanted = wanted.as_ref().is_none_or(|all| all.contains(&&*country));
                        countries.insert(country);
                        if is_wanted {
                            parse_block(start, size)
                        } else {
                            Finding::LeftOut(Reason::OtherCountry)
                        }
                    }
                    _ => Finding::LeftOut(Reason::OtherCountry),
                }
            }
            [version, _, _, count, _, _, _] if version.parse::<f32>().is_ok() => {
                announced = count.parse::<u64>().ok();
                return Ok(());
            }
            _ => Finding::invalid("not a registry's record"),
        };
        records += 1;
        tally.add(number, finding)
    })?;

    let known = || quoted(countries.iter().map(String::as_str));
    if let Some(absent) = wanted.iter().flatten().find(|code| !countries.contains(**code)) {
        let absent = quoted([*absent].into_iter());
        return Err(Cause::Country(format!(
            "it has no addresses of {absent}, only of {}",
            known()
        )));
    } else if options.country.is_none() && countries.len() > 1 {
        let count = countries.len();
        return Err(Cause::Country(format!(
            "it has the addresses of {count} countries: {}",
            known()
        )));
    }
    if let Some(announced) = announced.filter(|announced| *announced > records) {
        let counts = format!("its first line counts {announced} records, but it holds {records}");
        tally.warnings.push(counts + "; it may be truncated");
    }
    let read = wanted.map_or_else(known, |codes| quoted(codes.into_iter()));
    tally.notes.push(format!("read the addresses of {read}"));
    Ok(tally)
}

fn parse_block(start: &str, size: &str) -> Finding {
    let block = || match parse_address(start)? {
        IpAddr::V4(first) => {
            let more = size.parse::<u32>().ok().and_then(|count| count.checked_sub(1));
            let last = more.and_then(|more| first.to_bits().checked_add(more));
            let last = Ipv4Addr::from_bits(last.ok_or(NotationError::RangeEnd)?);
            Ok(Range::new(first.into(), last.into())?.into())
        }
        first => notation::network(first, size.parse().or(Err(NotationError::Length))?),
    };
    block().into()
}
