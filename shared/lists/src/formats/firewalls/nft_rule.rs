//! What one nftables rule does with the addresses and sets that it matches.

use crate::error::Cause;
use crate::finding::{Finding, Stance};
use crate::formats::columns::{Columns, Uses};
use crate::limits::{MAX_LINE, MAX_RANGES};
use crate::meaning::cell::parse_cell;
use crate::meaning::words;
use crate::rule::Action;
use crate::tally::Tally;

/// Words that may stand in a rule that still applies to all of its addresses' traffic.
const HARMLESS: [&str; 11] =
    ["ip", "ip6", "meta", "counter", "log", "prefix", "comment", "ct", "state", "new", "=="];
/// The same, for words that take a value.
const HARMLESS_WITH_VALUE: [&str; 8] =
    ["iif", "iifname", "oif", "oifname", "packets", "bytes", "level", "name"];

/// A rule, as far as it has been read.
#[derive(Default)]
pub(super) struct Rule {
    /// The addresses that it names, each with its line and whether it is negated.
    addresses: Vec<(u64, Finding, bool)>,
    /// The sets and variables that it matches, and whether each is negated.
    sets: Vec<(String, bool)>,
    /// The match whose value comes next, if it is on an address, and whether it is negated.
    matching: Option<bool>,
    matches: usize,
    /// It matches a destination, which may as well be the machine itself.
    by_destination: bool,
    /// Each element of its map has its own verdict.
    has_map: bool,
    /// It matches only some of its addresses' traffic.
    partial: bool,
    action: Option<Action>,
    /// What follows the verdict only says how to carry it out.
    decided: bool,
    skips_value: bool,
    /// How many braces are open in it.
    pub depth: usize,
}

impl Rule {
    /// Takes the words up to the next punctuation mark.
    pub fn add(&mut self, words: &[&str], line: u64) -> Result<(), Cause> {
        let mut words = words.iter().copied();
        while let Some(word) = words.next().filter(|_| !self.decided) {
            match (word, self.matching) {
                (_, Some(negated)) if self.depth > 0 => {
                    // A map's element has its own verdict, and a concatenation more than an address.
                    self.partial |= words.by_ref().count() > 0;
                    self.add_value(word, negated, line);
                }
                _ if self.depth > 0 => {}
                _ if std::mem::take(&mut self.skips_value) => {}
                ("!=", Some(_)) => self.matching = Some(true),
                ("." | "&", Some(_)) => self.partial = true,
                ("vmap", Some(_)) => self.has_map = true,
                ("==" | "map", Some(_)) => {}
                ("saddr" | "daddr", _) => {
                    self.matching = Some(false);
                    self.matches += 1;
                    self.partial |= self.matches > 1;
                    self.by_destination |= word == "daddr";
                }
                ("drop" | "reject", _) => self.decide(Some(Action::Block)),
                ("accept" | "return", _) => self.decide(Some(Action::Allow)),
                ("jump" | "goto", _) => self.decide(words.next().and_then(words::action_of_name)),
                // `add @set { ... }` fills a set, and does not match it.
                ("add" | "update", None) => {
                    self.partial = true;
                    self.skips_value = true;
                }
                (_, Some(negated)) => {
                    self.add_value(word, negated, line);
                    self.matching = None;
                }
                _ if word.starts_with('@') => self.add_value(word, false, line),
                _ if HARMLESS_WITH_VALUE.contains(&word) => self.skips_value = true,
                _ => self.partial |= !HARMLESS.contains(&word),
            }
        }
        let too_long = self.addresses.len() > MAX_RANGES || self.sets.len() > MAX_LINE;
        if too_long { Err(Cause::TooManyRanges) } else { Ok(()) }
    }

    pub fn close_brace(&mut self) {
        self.depth -= 1;
        self.skips_value = false;
        self.matching = self.matching.filter(|_| self.depth > 0);
    }

    /// Adds its addresses to `inline`, and notes what it does with each set.
    pub fn finish(
        self,
        inline: &mut Tally,
        sets: &mut Columns,
        wanted: Action,
    ) -> Result<(), Cause> {
        for (line, finding, negated) in self.addresses {
            let stance = Stance::of_rule(self.action, negated, self.partial || self.by_destination);
            inline.add(line, finding.given(Some(stance), wanted))?;
        }
        let action = match self.action {
            // The reader of a named map takes only the elements that drop.
            _ if self.has_map => Some(Action::Block),
            Some(Action::Block) if self.by_destination && self.partial => None,
            action => action,
        };
        let mut named = self.sets.iter();
        named.try_for_each(|(set, negated)| sets.add_uses(set, Uses::by_rule(action, *negated)))
    }

    fn add_value(&mut self, word: &str, negated: bool, line: u64) {
        match (word.strip_prefix(['@', '$']), parse_cell(word)) {
            (Some(set), _) => self.sets.push((set.into(), negated)),
            (None, finding) if finding.has_address() => {
                self.addresses.push((line, finding, negated))
            }
            (None, _) => self.partial = true,
        }
    }

    fn decide(&mut self, action: Option<Action>) {
        self.action = action;
        self.decided = true;
    }
}
