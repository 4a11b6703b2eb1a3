//! Stamping the rules that an edit adds, and keeping the origin of every other.

use std::collections::HashMap;
use std::hash::BuildHasher;

use blindwall_lists::{Origin, Rule, Stamp};
use blindwall_protocol::{Format, encode};

use crate::session::Session;

/// The origins of the rules before an edit, which may make those rules anew.
///
/// There can be millions, so each is known only by a keyed hash of what makes it the
/// [same rule](super::same_rule). A collision would merely misname an author.
pub struct Origins(HashMap<u64, Origin>);

impl Origins {
    pub fn of(rules: &[Rule]) -> Self {
        let mut origins = Self(HashMap::with_capacity(rules.len()));
        for rule in rules {
            origins.0.insert(origins.key(rule), rule.origin);
        }
        origins
    }

    /// Gives each rule the origin that it had or, if it is new, `stamp`. Format 1 has no origins.
    pub fn apply(self, rules: &mut [Rule], stamp: Stamp, format: Format) {
        for rule in rules {
            rule.origin = match format {
                Format::First => Origin::UNKNOWN,
                Format::Second => *self.0.get(&self.key(rule)).unwrap_or(&Origin(Some(stamp))),
            };
        }
    }

    fn key(&self, rule: &Rule) -> u64 {
        self.0.hasher().hash_one((rule.range, &rule.list, rule.action))
    }
}

/// This member, now.
pub fn stamp(session: &Session) -> Stamp {
    Stamp {
        author: encode(&session.node.name()).try_into().expect("a name is a role and two bytes"),
        time: (session.now() / 1000).try_into().unwrap_or(u32::MAX),
    }
}
