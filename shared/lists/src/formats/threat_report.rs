//! The lines of a threat report that are no addresses: headings, and other indicators.
//!
//! In a list of addresses the same lines would be mistakes, so they are judged once all are read.

use super::line::{self, Line};
use super::sample::Sample;
use crate::finding::{Finding, Stance};
use crate::left_out::Reason;
use crate::meaning::{indicator, words};
use crate::notation::NotationError;
use crate::rule::Action;
use crate::skipped::Skipped;
use crate::tally::Tally;

/// With this many addresses, a lone host name is a line that its writer expects to be blocked.
const MANY_ADDRESSES: usize = 10;

/// Whether the sample is a report's indicators, one to a line, or has a section of allowed ones.
pub(super) fn is_report(sample: &Sample) -> bool {
    let is_other = |text: &str| matches!(Line::parse(text).finding, Finding::LeftOut(_));
    let allows = |text: &str| words::action_of_name(text) == Some(Action::Allow);
    let fits = |text: &str| line::is_typical(text) || is_other(text) || indicator::is_heading(text);
    let telling = |text: &String| {
        is_other(text) && !text.contains([',', ';', '|', '\t'])
            || indicator::is_heading(text) && allows(text)
    };
    sample.data.iter().any(telling)
        && !sample.data[0].contains([',', ';', '|', '\t'])
        && sample.mostly(fits)
}

#[derive(Default)]
pub(super) struct OtherLines {
    headings: Skipped,
    /// How many headings end in a colon, or name an action.
    certain: usize,
    /// What the last heading says of the addresses below it.
    pub stance: Option<Stance>,
    indicators: Skipped,
    /// The host name that every indicator so far has been.
    lone_host: Option<String>,
}

impl OtherLines {
    /// Keeps the line if it is a heading or another indicator, and says whether it did.
    pub fn take(&mut self, line: u64, text: &str, finding: Finding) -> bool {
        match finding {
            Finding::LeftOut(Reason::OtherIndicator) => self.add_indicator(line, text),
            Finding::Invalid(_) if indicator::is_heading(text) => self.add_heading(line, text),
            _ => return false,
        }
        true
    }

    /// Counts the lines as left out if the source is a report, and otherwise as invalid.
    pub fn settle(self, tally: &mut Tally) {
        let headings = self.headings.count;
        if self.lone_host.is_some() && headings == 0 && tally.addresses() >= MANY_ADDRESSES {
            return tally.skipped.absorb(self.indicators);
        }
        let others = self.indicators.count;
        tally.left_out.add(Reason::OtherIndicator, others);
        let is_report = others > 0 && headings <= 2 * (tally.addresses() + others);
        if is_report || self.certain == headings && tally.addresses() > 1 {
            tally.left_out.add(Reason::Heading, headings);
        } else {
            tally.skipped.absorb(self.headings);
        }
    }

    fn add_indicator(&mut self, line: u64, text: &str) {
        let is_host = || text.contains('.') && !text.contains(['[', '/', '@', ' ', '\\']);
        match self.indicators.count {
            0 => self.lone_host = is_host().then(|| text.into()),
            _ => drop(self.lone_host.take_if(|host| host != text)),
        }
        self.indicators.add(line, NotationError::Address.into());
    }

    fn add_heading(&mut self, line: u64, text: &str) {
        // A bare `OK` is a reply's status.
        let action = words::action_of_name(text).filter(|_| !text.eq_ignore_ascii_case("ok"));
        // A row of dashes underlines a heading, and `IPv6:` divides a section without ending it.
        let divides = !text.contains(char::is_alphabetic) || indicator::is_kind(text);
        if action.is_some() || !divides {
            self.stance = action.map(Stance::Says);
        }
        self.certain += usize::from(text.ends_with(':') || action.is_some());
        self.headings.add(line, NotationError::Address.into());
    }
}
