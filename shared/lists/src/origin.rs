//! Who added a rule, and when.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

/// A rule's [`Stamp`], if it has one.
///
/// It is a note about the rule and no part of it, so all origins compare as equal. A rule that is
/// read again from its source is thus the same rule.
#[derive(Clone, Copy, Debug, Default)]
pub struct Origin(pub Option<Stamp>);

/// One member's act of adding rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    /// The member's name, as the protocol encodes it.
    pub author: [u8; 3],
    /// In Unix seconds.
    pub time: u32,
}

impl Origin {
    /// That of a rule which has not been stored with a stamp.
    pub const UNKNOWN: Self = Self(None);
}

impl PartialEq for Origin {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Origin {}

impl PartialOrd for Origin {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Origin {
    fn cmp(&self, _: &Self) -> Ordering {
        Ordering::Equal
    }
}

impl Hash for Origin {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}
