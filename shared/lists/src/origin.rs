//! Who added a rule, when and how.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

/// How a rule came to be stored.
///
/// It is a note about the rule and no part of it, so all origins compare as equal. A rule that is
/// read again from its source is thus the same rule.
#[derive(Clone, Copy, Debug, Default)]
pub struct Origin {
    /// Release 1 stored none.
    pub stamp: Option<Stamp>,
    /// Whether it came with a list that is replaced whole, and not one rule at a time.
    pub is_loaded: bool,
}

/// One member's act of adding rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
// Each of millions of rules has one.
#[repr(C, packed)]
pub struct Stamp {
    /// The member's name, as the protocol encodes it.
    pub author: [u8; 3],
    /// In Unix seconds.
    pub time: u32,
}

impl Origin {
    /// That of a rule of release 1, or of one that is not stored yet.
    pub const UNKNOWN: Self = Self { stamp: None, is_loaded: false };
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
