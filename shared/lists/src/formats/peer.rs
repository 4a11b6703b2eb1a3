//! The IPv4 range lists of file-sharing programs.

use std::io::Read;

use crate::error::Cause;
use crate::finding::{Details, Finding, Stance};
use crate::left_out::Reason;
use crate::lines;
use crate::meaning::words;
use crate::notation::{clean, parse_range};
use crate::options::Options;
use crate::tally::Tally;

/// An eMule range with a higher level than this is permitted.
const HIGHEST_BLOCKED_LEVEL: u8 = 127;

pub(super) fn read(
    input: &mut dyn Read,
    options: &Options,
    parse: fn(&str) -> Finding,
    name: fn(&str) -> &str,
) -> Result<Tally, Cause> {
    let mut tally = Tally::default();
    lines::for_each(input, |number, line| match line.trim_start_matches(lines::is_blank) {
        line if lines::is_comment(line) => Ok(()),
        line => {
            let says = words::action(name(line)).map(Stance::Says);
            let details = Details::comment(options.comments.then(|| name(line)));
            tally.add_with(number, parse(line).given(says, options.action), details)
        }
    })?;
    Ok(tally)
}

/// Reads `name:first-last`. The name may hold anything, colons included.
pub(super) fn parse_guardian(line: &str) -> Finding {
    match line.rsplit_once(':') {
        Some((_, range)) if clean(range).contains('-') => parse_range(range).into(),
        _ => Finding::invalid("not of the form name:first-last"),
    }
}

pub(super) fn guardian_name(line: &str) -> &str {
    line.rsplit_once(':').unwrap_or_default().0
}

pub(super) fn is_guardian(line: &str) -> bool {
    parse_guardian(line).written().is_some()
}

/// Reads `first - last , level , name`, or the older `first , last , level , name`.
pub(super) fn parse_emule(line: &str) -> Finding {
    let line = clean(line);
    let mut fields = line.split(',');
    let first = fields.next().unwrap_or_default();
    let written = match first.contains('-') {
        true => parse_range(first),
        false => parse_range(&format!("{first}-{}", fields.next().unwrap_or_default())),
    };
    match (written, fields.next().map(|level| level.trim_ascii().parse::<u8>())) {
        (Ok(_), Some(Err(_))) => Finding::invalid("the level is not a number from 0 to 255"),
        (Ok(_), Some(Ok(level))) if level > HIGHEST_BLOCKED_LEVEL => {
            Finding::LeftOut(Reason::Allowed)
        }
        (written, _) => written.into(),
    }
}

pub(super) fn emule_name(line: &str) -> &str {
    let dashed = line.split(',').next().is_some_and(|first| clean(first).contains('-'));
    let before = if dashed { 2 } else { 3 };
    line.splitn(before + 1, ',').nth(before).unwrap_or_default()
}

/// The older form differs from a table of start, end and count only by the spaces before its commas.
pub(super) fn is_emule(line: &str) -> bool {
    let shaped = match line.split_once(',') {
        Some((first, _)) => clean(first).contains('-') || clean(line).matches(" ,").count() >= 3,
        None => false,
    };
    shaped && !matches!(parse_emule(line), Finding::Invalid(_))
}
