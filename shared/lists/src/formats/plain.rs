//! A range at the start of each line, as most lists and our own exports have.
//!
//! Threat reports put other indicators and headings between the addresses.

use std::io::Read;

use super::export::Export;
use super::line::{self, Line};
use super::sample::Sample;
use crate::annotation::{self, Frame};
use crate::error::Cause;
use crate::finding::{Details, Finding, Standing};
use crate::left_out::Reason;
use crate::lines;
use crate::meaning::sizes::Sizes;
use crate::meaning::{indicator, words};
use crate::notation::{self, NotationError, parse_range};
use crate::options::{Annotations, Format, Options};
use crate::rule::Action;
use crate::skipped::Skipped;
use crate::tally::Tally;
use crate::text::counted;

/// Whether the sample is a report's indicators, one to a line, or has a section of allowed ones.
pub(super) fn is_report(sample: &Sample) -> bool {
    let is_other = |text: &str| matches!(Line::parse(text).finding, Finding::LeftOut(_));
    let allows = |text: &str| words::action_of_name(text) == Some(Action::Allow);
    let fits = |text: &str| line::is_typical(text) || is_other(text) || indicator::is_heading(text);
    let telling = |text: &String| {
        is_other(text) && !text.contains([',', ';', '|', '\t'])
            || indicator::is_heading(text) && allows(text)
    };
    sample.data.iter().any(telling) && fits(&sample.data[0]) && sample.mostly(fits)
}

/// Reads the lines, and tells whether they were an export.
pub(super) fn read(input: &mut dyn Read, options: &Options) -> Result<(Tally, Format), Cause> {
    let obeys = options.annotations == Annotations::Obey;
    let mut tally = Tally::default();
    let mut export = Export::Absent;
    let mut headings = Headings::default();
    let mut sizes = Sizes::default();
    let mut disobeyed = 0;
    lines::for_each(input, |number, text| {
        let text = text.trim_matches(lines::is_blank);
        if lines::is_comment(text) {
            let frame = Frame::parse(text).filter(|_| obeys);
            return frame.map_or(Ok(()), |frame| export.advance(frame, &tally, number));
        }
        // Most lines are a bare range, and need no search for an annotation.
        if let (Ok((written, "")), None) = (notation::split_range(text), headings.standing) {
            return tally.add(number, Finding::Range(written));
        }
        let (range, comment) = text.split_at(text.find('#').unwrap_or(text.len()));
        let cut = !tally.rules.is_empty() && annotation::is_cut_off(comment);
        let annotated = cut || annotation::is_annotated(text);
        if annotated && obeys {
            return add_annotated(&mut tally, number, range, comment);
        }
        disobeyed += usize::from(annotated);

        let line = Line::parse(text);
        if matches!(line.finding, Finding::Invalid(_)) && indicator::is_heading(text) {
            headings.add(number, text);
            return Ok(());
        }
        if let Some(size) = line.number {
            sizes.add(line.finding, size);
        }
        let standing = line.says.map(Standing::Says).or(headings.standing);
        let details = Details::comment(options.comments.then(|| lines::comment_of(text)));
        tally.add_with(number, line.finding.given(standing, options.action), details)
    })?;

    headings.settle(&mut tally);
    let format = export.finish(&tally)?;
    if tally.addresses() == 0 && tally.other_indicators() > 0 && tally.skipped.count == 0 {
        let what = "text with domains, hashes or URLs and no address";
        return Err(Cause::NotAList(what, "only addresses can be blocked"));
    }
    let place = || "the number after each address".into();
    let told = options.format == Some(Format::Plain);
    tally.warnings.extend(sizes.check(place, "plain", told)?);
    if disobeyed > 0 {
        let lines = counted(disobeyed, "line has", "lines have");
        let warning =
            "a blindwall[...] annotation, which here is only a comment, even if it allows";
        tally.warnings.push(format!("{lines} {warning}"));
    }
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

/// The lines that may be headings. Only the whole source shows whether they are invalid instead.
#[derive(Default)]
struct Headings {
    lines: Skipped,
    /// How many end in a colon, or name an action.
    certain: usize,
    /// What the last one says of the addresses below it.
    standing: Option<Standing>,
}

impl Headings {
    fn add(&mut self, line: u64, text: &str) {
        // A bare `OK` is a reply's status.
        let action = words::action_of_name(text).filter(|_| !text.eq_ignore_ascii_case("ok"));
        // A row of dashes underlines a heading, and `IPv6:` divides a section without ending it.
        let divides = !text.contains(char::is_alphabetic) || indicator::is_kind(text);
        if action.is_some() || !divides {
            self.standing = action.map(Standing::Says);
        }
        self.certain += usize::from(text.ends_with(':') || action.is_some());
        self.lines.add(line, NotationError::Address.into());
    }

    fn settle(self, tally: &mut Tally) {
        let count = self.lines.count;
        let indicators = tally.addresses() + tally.other_indicators();
        let in_report = tally.other_indicators() > 0 && count <= 2 * indicators;
        if in_report || self.certain == count && tally.addresses() > 1 {
            tally.left_out.add(Reason::Heading, count);
        } else {
            tally.skipped.absorb(self.lines);
        }
    }
}
