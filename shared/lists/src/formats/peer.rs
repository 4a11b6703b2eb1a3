//! The IPv4 range lists of file-sharing programs.

use std::io::Read;

use crate::entry::{clean, parse_entry};
use crate::error::Cause;
use crate::lines;
use crate::tally::{Item, Tally};

/// An eMule range with a higher level than this is permitted.
const HIGHEST_BLOCKED_LEVEL: u8 = 127;

pub(super) fn read(input: &mut dyn Read, parse: fn(&str) -> Item) -> Result<Tally, Cause> {
    let mut tally = Tally::default();
    lines::for_each(input, |number, line| match line.trim_start_matches(lines::is_blank) {
        line if lines::is_comment(line) => Ok(()),
        line => tally.add(number, parse(line)),
    })?;
    Ok(tally)
}

/// Reads `name:first-last`. The name may hold anything, colons included.
pub(super) fn parse_guardian(line: &str) -> Item {
    match line.rsplit_once(':') {
        Some((_, range)) if clean(range).contains('-') => parse_entry(range).into(),
        _ => Item::invalid("not of the form name:first-last"),
    }
}

pub(super) fn is_guardian(line: &str) -> bool {
    parse_guardian(line).entry().is_some()
}

/// Reads `first - last , level , name`, or the older `first , last , level , name`.
pub(super) fn parse_emule(line: &str) -> Item {
    let line = clean(line);
    let mut fields = line.split(',');
    let first = fields.next().unwrap_or_default();
    let entry = match first.contains('-') {
        true => parse_entry(first),
        false => parse_entry(&format!("{first}-{}", fields.next().unwrap_or_default())),
    };
    match (entry, fields.next().map(|level| level.trim_ascii().parse::<u8>())) {
        (Ok(_), Some(Err(_))) => Item::invalid("the level is not a number from 0 to 255"),
        (Ok(_), Some(Ok(level))) if level > HIGHEST_BLOCKED_LEVEL => Item::Other,
        (entry, _) => entry.into(),
    }
}

/// Without the dash, only the spaces around its commas tell it from a table with a count column.
pub(super) fn is_emule(line: &str) -> bool {
    let shaped = match line.split_once(',') {
        Some((first, _)) => clean(first).contains('-') || clean(line).matches(" ,").count() >= 3,
        None => false,
    };
    shaped && !matches!(parse_emule(line), Item::Invalid(_))
}
