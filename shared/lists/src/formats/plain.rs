//! A range at the start of each line, as most lists and our own exports have.

use std::io::Read;

use super::export::Export;
use super::line::Line;
use super::threat_report::OtherLines;
use crate::annotation::{self, Frame};
use crate::error::Cause;
use crate::finding::{Details, Finding, Stance};
use crate::lines;
use crate::meaning::sizes::Sizes;
use crate::notation::{self, parse_range};
use crate::options::{Annotations, Format, Options};
use crate::tally::Tally;
use crate::text::counted;

/// Reads the lines, and tells whether they were an export.
pub(super) fn read(input: &mut dyn Read, options: &Options) -> Result<(Tally, Format), Cause> {
    let obeys = options.annotations == Annotations::Obey;
    let mut tally = Tally::default();
    let mut export = Export::Absent;
    let mut others = OtherLines::default();
    let mut sizes = Sizes::default();
    let mut disobeyed = 0;
    lines::for_each(input, |number, text| {
        let text = text.trim_matches(lines::is_blank);
        if lines::is_comment(text) {
            let frame = Frame::parse(text).filter(|_| obeys);
            return frame.map_or(Ok(()), |frame| export.advance(frame, &tally, number));
        }
        // Most lines are a bare range, and need no search for an annotation.
        if let (Ok((written, "")), None) = (notation::split_range(text), others.stance) {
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
        if others.take(number, text, line.finding) {
            return Ok(());
        }
        if let Some(size) = line.number {
            sizes.add(line.finding, size);
        }
        let stance = line.says.map(Stance::Says).or(others.stance);
        let details = Details::comment(options.comments.then(|| lines::comment_of(text)));
        tally.add_with(number, line.finding.given(stance, options.action), details)
    })?;

    others.settle(&mut tally);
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
