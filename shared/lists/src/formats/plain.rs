//! A range at the start of each line, as most lists and our own exports have.

use std::io::Read;

use super::export::Export;
use crate::annotation::{self, Frame};
use crate::error::Cause;
use crate::lines::{self, without_comment};
use crate::notation::{self, NotationError, WrittenRange, clean, parse_range};
use crate::options::{Annotations, Format, Options};
use crate::tally::{Finding, Tally};
use crate::text::counted;

/// Reads the lines, and tells whether they were an export.
pub(super) fn read(input: &mut dyn Read, options: &Options) -> Result<(Tally, Format), Cause> {
    let obeys = options.annotations == Annotations::Obey;
    let mut tally = Tally::default();
    let mut export = Export::Absent;
    let mut disobeyed = 0;
    lines::for_each(input, |number, line| {
        let line = line.trim_matches(lines::is_blank);
        if lines::is_comment(line) {
            let frame = Frame::parse(line).filter(|_| obeys);
            return frame.map_or(Ok(()), |frame| export.advance(frame, &tally, number));
        }
        // Most lines are a bare range, and need no search for an annotation.
        if let Ok((written, "")) = notation::split_range(line) {
            return tally.add(number, Finding::Range(written));
        }
        let (text, comment) = line.split_at(line.find('#').unwrap_or(line.len()));
        let cut = !tally.rules.is_empty() && annotation::is_cut_off(comment);
        let annotated = cut || annotation::is_annotated(line);
        if annotated && obeys {
            return add_annotated(&mut tally, number, text, comment);
        }
        disobeyed += usize::from(annotated);
        let comment = options.comments.then(|| lines::comment_of(line));
        tally.add_commented(number, parse_line(line), comment)
    })?;
    if disobeyed > 0 {
        let lines = counted(disobeyed, "line has", "lines have");
        let warning =
            "a blindwall[...] annotation, which here is only a comment, even if it allows";
        tally.warnings.push(format!("{lines} {warning}"));
    }
    let format = export.finish(&tally)?;
    Ok((tally, format))
}

fn add_annotated(tally: &mut Tally, line: u64, range: &str, annotation: &str) -> Result<(), Cause> {
    let previous = tally.rules.last().map(|rule| &rule.list);
    match parse_range(range).map(|written| annotation::parse(written.range, annotation, previous)) {
        Ok(Some(rule)) => tally.add_rule(rule),
        Ok(None) => tally.add(line, Finding::invalid("its blindwall[...] annotation is damaged")),
        Err(error) => tally.add(line, Err(error).into()),
    }
}

/// Whether the line is valid. One that repeats its address suggests start and end columns instead.
pub(super) fn is_typical(line: &str) -> bool {
    let mut fields = line.split(is_separator).filter(|field| !field.is_empty());
    parse_line(line).written().is_some() && fields.next() != fields.next()
}

/// Whether the line is like `192.0.2.0 24`, where the number may be a length or a count.
pub(super) fn may_have_bare_length(line: &str) -> bool {
    let mut fields = line.split(is_separator).filter(|field| !field.is_empty());
    let (Some(address), Some(length)) = (fields.next(), fields.next()) else { return false };
    parse_range(&format!("{address}/{length}")).is_ok_and(|written| {
        let (first, last) = written.range.bounds();
        !written.host_bits && last > first && !length.contains('.') && first % 256 == 0
    })
}

/// Reads a line that is no comment: a range, then perhaps a netmask, other fields and a comment.
pub(super) fn parse_line(line: &str) -> Finding {
    let line = clean(line);
    let (written, rest) = match notation::split_range(&line) {
        Ok((written, "")) => return Finding::Range(written),
        Ok(split) => split,
        Err(error) => return Err(error).into(),
    };
    let (finding, rest) = match (notation::strip_port(rest), with_netmask(written, rest)) {
        (Some(rest), _) => (Finding::Endpoint(written), rest),
        (_, Some((network, rest))) => (network.into(), rest),
        _ => (Finding::Range(written), rest),
    };
    let fields = without_comment(rest);
    let host =
        || notation::single(written.range).is_ok_and(|a| a.is_unspecified() || a.is_loopback());
    let mut words = fields.split(is_separator).map(|word| word.trim_matches(['"', '\'']));
    if fields.is_empty() {
        finding
    } else if !fields.starts_with(is_separator) {
        Err(NotationError::Trailing).into()
    } else if [" is ", " has ", " was "].iter().any(|verb| fields.starts_with(verb)) {
        Finding::invalid("a sentence, not an entry")
    } else if words.any(|word| parse_range(word).is_ok_and(|other| other != written)) {
        Finding::invalid("more than one address on the line")
    } else if fields.contains("] \"") {
        Finding::invalid("a line of a web server's log")
    } else if host() && fields.contains('.') {
        Finding::invalid("a line of a hosts file, which blocks a name and not this address")
    } else {
        finding
    }
}

fn is_separator(character: char) -> bool {
    matches!(character, ' ' | '\t' | ',' | ';' | '|')
}

/// Reads `192.0.2.0 255.255.255.0` and `192.0.2.0 netmask 255.255.255.0`.
fn with_netmask(
    written: WrittenRange,
    rest: &str,
) -> Option<(Result<WrittenRange, NotationError>, &str)> {
    let field = rest.strip_prefix(is_separator)?.trim_start_matches([' ', '\t', ',']);
    let field = field.strip_prefix("netmask ").or(field.strip_prefix("mask ")).unwrap_or(field);
    let (length, rest) = notation::split_netmask(field)?;
    let address = notation::single(written.range).ok().filter(|address| address.is_ipv4())?;
    Some((notation::network(address, length), rest))
}
