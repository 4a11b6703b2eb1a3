//! An entry at the start of each line, as most lists and our own exports have.

use std::io::Read;

use crate::annotation::{self, EXPORT_VERSION, Frame};
use crate::entry::{self, Entry, EntryError, clean, parse_entry};
use crate::error::Cause;
use crate::lines;
use crate::options::Format;
use crate::tally::{Item, Tally};

/// Reads the lines, and tells whether they were an export.
pub(super) fn read(input: &mut dyn Read) -> Result<(Tally, Format), Cause> {
    let mut tally = Tally::default();
    let mut export = Export::Absent;
    lines::for_each(input, |number, line| {
        let line = line.trim_matches(lines::is_blank);
        if lines::is_comment(line) {
            return Frame::parse(line)
                .map_or(Ok(()), |frame| export.advance(frame, &tally, number));
        }
        // Most lines are a bare entry, and need no search for an annotation.
        if let Ok((entry, "")) = entry::split_entry(line) {
            return tally.add(number, Item::Entry(entry));
        }
        let (text, comment) = line.split_at(line.find('#').unwrap_or(line.len()));
        let cut = !tally.rules.is_empty() && annotation::is_stump(comment);
        if !cut && !annotation::is_annotated(line) {
            return tally.add(number, parse_line(line));
        }
        let previous = tally.rules.last().map(|rule| &rule.list);
        match parse_entry(text).map(|entry| annotation::parse(entry.range, comment, previous)) {
            Ok(Some(rule)) => tally.add_rule(rule),
            Ok(None) => {
                tally.add(number, Item::invalid("its blindwall[...] annotation is damaged"))
            }
            Err(error) => tally.add(number, Err(error).into()),
        }
    })?;
    let format = export.finish(&tally)?;
    Ok((tally, format))
}

/// Whether the line is valid, and not just a range that starts and ends at one address.
pub(super) fn is_typical(line: &str) -> bool {
    let mut fields = line.split(is_separator).filter(|field| !field.is_empty());
    parse_line(line).entry().is_some() && fields.next() != fields.next()
}

/// Whether the line is like `192.0.2.0 24`, where the number may be a length or a count.
pub(super) fn may_have_bare_length(line: &str) -> bool {
    let mut fields = line.split(is_separator).filter(|field| !field.is_empty());
    let (Some(address), Some(length)) = (fields.next(), fields.next()) else { return false };
    parse_entry(&format!("{address}/{length}")).is_ok_and(|entry| {
        let (first, last) = entry.range.bounds();
        !entry.host_bits && last > first && !length.contains('.') && first % 256 == 0
    })
}

/// Reads a line that is no comment: an entry, then perhaps a netmask, other fields and a comment.
pub(super) fn parse_line(line: &str) -> Item {
    let line = clean(line);
    let (entry, rest) = match entry::split_entry(&line) {
        Ok((entry, "")) => return Item::Entry(entry),
        Ok(split) => split,
        Err(error) => return Err(error).into(),
    };
    let (item, rest) = match (entry::strip_port(rest), with_netmask(entry, rest)) {
        (Some(rest), _) => (Item::Endpoint(entry), rest),
        (_, Some((network, rest))) => (network.into(), rest),
        _ => (Item::Entry(entry), rest),
    };
    let fields = without_comment(rest);
    let host = || entry::single(entry.range).is_ok_and(|a| a.is_unspecified() || a.is_loopback());
    let mut words = fields.split(is_separator).map(|word| word.trim_matches(['"', '\'']));
    if fields.is_empty() {
        item
    } else if !fields.starts_with(is_separator) {
        Err(EntryError::Trailing).into()
    } else if [" is ", " has ", " was "].iter().any(|verb| fields.starts_with(verb)) {
        Item::invalid("a sentence, not an entry")
    } else if words.any(|word| parse_entry(word).is_ok_and(|other| other != entry)) {
        Item::invalid("more than one address on the line")
    } else if fields.contains("] \"") {
        Item::invalid("a line of a web server's log")
    } else if host() && fields.contains('.') {
        Item::invalid("a line of a hosts file, which blocks a name and not this address")
    } else {
        item
    }
}

/// Cuts a trailing comment off. A semicolon with no space before it separates fields.
pub(super) fn without_comment(text: &str) -> &str {
    let bytes = text.as_bytes();
    let spaced = |at: usize| at > 0 && bytes[at - 1].is_ascii_whitespace();
    let start = (0..bytes.len()).find(|&at| match bytes[at] {
        b'#' => true,
        b';' => spaced(at),
        b'/' => spaced(at) && bytes.get(at + 1) == Some(&b'/'),
        _ => false,
    });
    text[..start.unwrap_or(text.len())].trim_ascii_end()
}

fn is_separator(character: char) -> bool {
    matches!(character, ' ' | '\t' | ',' | ';' | '|')
}

/// Reads `192.0.2.0 255.255.255.0` and `192.0.2.0 netmask 255.255.255.0`.
fn with_netmask(entry: Entry, rest: &str) -> Option<(Result<Entry, EntryError>, &str)> {
    let field = rest.strip_prefix(is_separator)?.trim_start_matches([' ', '\t', ',']);
    let field = field.strip_prefix("netmask ").or(field.strip_prefix("mask ")).unwrap_or(field);
    let (length, rest) = entry::split_netmask(field)?;
    let address = entry::single(entry.range).ok().filter(|address| address.is_ipv4())?;
    Some((entry::network(address, length), rest))
}

/// Where the reader is in an export, with the number of rules read by then.
#[derive(Clone, Copy)]
enum Export {
    Absent,
    Open(usize),
    Closed(usize),
}

impl Export {
    fn advance(&mut self, frame: Frame, tally: &Tally, line: u64) -> Result<(), Cause> {
        let read = tally.rules.len();
        *self = match (*self, frame) {
            (_, Frame::Header { version: Some(version) }) if version > EXPORT_VERSION => {
                return Err(Cause::NewerExport(version));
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

    fn finish(self, tally: &Tally) -> Result<Format, Cause> {
        match self {
            Self::Absent => Ok(Format::Plain),
            Self::Open(_) => Err(Cause::Truncated("the export's last line is missing".into())),
            _ if tally.skipped.count > 0 => Err(Cause::DamagedExport(tally.skipped.to_string())),
            Self::Closed(rules) if rules == tally.entries() => Ok(Format::Export),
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
