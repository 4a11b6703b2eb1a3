//! Stamping the rules that an edit adds, and keeping the origin of every other.

use std::collections::HashMap;

use blindwall_filter::Range;
use blindwall_lists::{Action, ListName, Origin, Rule, Stamp};
use blindwall_protocol::{Format, encode};

use crate::session::Session;

/// The origins of a few rules before an edit, which may make those rules anew.
pub struct Origins<'a>(HashMap<(Range, &'a ListName, Action), Origin>);

impl<'a> Origins<'a> {
    pub fn of(rules: &'a [Rule]) -> Self {
        Self(
            rules.iter().map(|rule| ((rule.range, &rule.list, rule.action), rule.origin)).collect(),
        )
    }

    /// Gives each rule the origin that it had or, if it is new, that of being added with `stamp`.
    pub fn apply<'r>(&self, rules: impl IntoIterator<Item = &'r mut Rule>, stamp: Stamp) {
        let added = Origin { stamp: Some(stamp), is_loaded: false };
        for rule in rules {
            let had = self.0.get(&(rule.range, &rule.list, rule.action)).copied();
            rule.origin = had.unwrap_or(added);
        }
    }
}

/// Erases the origins in format 1, as release 1 cannot read a ledger that has any.
pub fn suit_to(format: Format, rules: &mut [Rule]) {
    if format == Format::First {
        rules.iter_mut().for_each(|rule| rule.origin = Origin::UNKNOWN);
    }
}

/// This member, now.
pub fn stamp(session: &Session) -> Stamp {
    Stamp {
        author: encode(&session.node.name()).try_into().expect("a name is a role and two bytes"),
        time: (session.now() / 1000).try_into().unwrap_or(u32::MAX),
    }
}
