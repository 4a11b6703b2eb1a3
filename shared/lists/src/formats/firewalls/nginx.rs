//! nginx's `deny` and `allow` directives, alone or in a whole configuration.

use std::io::Read;

use super::shell::{self, unquoted};
use crate::error::Cause;
use crate::finding::{Details, Finding, Stance};
use crate::left_out::Reason;
use crate::lines;
use crate::meaning::cell::parse_cell;
use crate::options::Options;
use crate::rule::Action;
use crate::tally::Tally;

const MARKS: [char; 3] = [';', '{', '}'];

pub(crate) fn starts(line: &str) -> bool {
    let words = if line.contains(';') { shell::words(line, &MARKS) } else { Vec::new() };
    let is_client = |word: &str| word == "all" || parse_cell(unquoted(word)).has_address();
    words.windows(3).any(|words| matches!(words, ["deny" | "allow", who, ";"] if is_client(who)))
}

pub(crate) fn read(input: &mut dyn Read, options: &Options) -> Result<Tally, Cause> {
    let mut tally = Tally::default();
    let mut depth = 0usize;
    // The depth outside the first open block that applies to some requests only.
    let mut partial_from = None;
    lines::for_each_command(input, |number, line| {
        let details =
            Details::comment(options.comments.then(|| line.split_once('#').unwrap_or_default().1));
        let words = shell::words(line, &MARKS);
        for statement in words.split_inclusive(|word| matches!(*word, ";" | "{" | "}")) {
            match *statement {
                ["deny" | "allow", "all" | "unix:", ";"] => {
                    tally.add(number, Finding::LeftOut(Reason::Everyone))?;
                }
                [verb @ ("deny" | "allow"), address, ";"] => {
                    let action = if verb == "deny" { Action::Block } else { Action::Allow };
                    let stance = Stance::of_rule(Some(action), false, partial_from.is_some());
                    let finding = parse_cell(unquoted(address)).given(Some(stance), options.action);
                    tally.add_with(number, finding, details)?;
                }
                ["deny" | "allow", ..] => {
                    tally.add(number, Finding::invalid("expected one address and a semicolon"))?;
                }
                [ref opening @ .., "{"] => {
                    let is_total =
                        matches!(opening, ["http" | "stream" | "server"] | ["location", "/"]);
                    partial_from = partial_from.or((!is_total).then_some(depth));
                    depth += 1;
                }
                [.., "}"] => {
                    depth = depth.saturating_sub(1);
                    partial_from = partial_from.filter(|outside| *outside < depth);
                }
                [.., ";"] => {}
                // Other directives may go on over several lines.
                _ if depth > 0 => {}
                _ => tally.add(number, Finding::invalid("not an nginx directive"))?,
            }
        }
        Ok(())
    })?;
    if depth > 0 { Err(Cause::Truncated("a brace is never closed".into())) } else { Ok(tally) }
}
