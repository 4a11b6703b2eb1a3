//! Why a valid record is not listed, and how many were not.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::text::counted;

/// Why a valid record is not listed. The names are keys of the JSON report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reason {
    /// By its stated type, or its place in the format, it is about something else.
    NoAddress,
    /// By its looks, it is a domain, a hash or the like.
    OtherIndicator,
    Heading,
    Everyone,
    Allowed,
    Blocked,
    Negated,
    Conditional,
    NotABan,
    Withdrawn,
    Superseded,
    Expired,
    NotYetValid,
    ToIdsFalse,
    Victim,
    Observable,
    OtherCountry,
}

impl Reason {
    /// Whether the record has an address, though that is not listed.
    pub fn has_address(self) -> bool {
        !matches!(self, Self::NoAddress | Self::OtherIndicator | Self::Heading | Self::Everyone)
    }

    fn describe(self, count: usize) -> String {
        let what = match self {
            Self::NoAddress => {
                return counted(count, "record that blocks", "records that block") + " no address";
            }
            Self::Heading => return counted(count, "heading", "headings"),
            Self::OtherIndicator => "naming a domain, hash or other indicator",
            Self::Everyone => "about all addresses",
            Self::Allowed => "marked as allowed",
            Self::Blocked => "marked as blocked",
            Self::Negated => "with a negation",
            Self::Conditional => "demanding more than an address",
            Self::NotABan => "with an action other than a real ban",
            Self::Withdrawn => "marked as revoked, deleted or disabled",
            Self::Superseded => "replaced by a newer version",
            Self::Expired => "no longer valid",
            Self::NotYetValid => "not yet valid",
            Self::ToIdsFalse => "with to_ids false; --ignore-to-ids takes those too",
            Self::Victim => "naming a victim",
            Self::Observable => "with a bare observable; --column value takes those instead",
            Self::OtherCountry => "of another country, or of none",
        };
        format!("{} {what}", counted(count, "record", "records"))
    }
}

/// The number of records for each reason.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct LeftOut(BTreeMap<Reason, usize>);

impl LeftOut {
    pub fn add(&mut self, reason: Reason, count: usize) {
        if count > 0 {
            *self.0.entry(reason).or_default() += count;
        }
    }

    /// Adds those of another column whose reason passes the test.
    pub fn absorb(&mut self, other: &Self, test: impl Fn(Reason) -> bool) {
        for (reason, count) in other.0.iter().filter(|(reason, _)| test(**reason)) {
            self.add(*reason, *count);
        }
    }

    pub fn count(&self, test: impl Fn(Reason) -> bool) -> usize {
        self.0.iter().filter(|(reason, _)| test(**reason)).map(|(_, count)| count).sum()
    }

    pub fn total(&self) -> usize {
        self.count(|_| true)
    }

    /// A phrase for each reason, such as `2 records marked as allowed`.
    pub fn phrases(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(reason, count)| reason.describe(*count))
    }
}
