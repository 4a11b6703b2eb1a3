//! From addresses to a secret-shared filter, with no I/O.
//!
//! A rule's [`Range`] loses whatever the allow rules cover ([`RangeSet::subtract_from`]) and expands
//! to entries at fixed public prefix [`Lengths`]. A [`PseudonymKey`] turns each [`Entry`] into a
//! [`Pseudonym`], which is all that a server sees. A [`Filter`] holds pseudonyms.

mod bloom;
mod exempt;
mod filter;
mod prefix;
mod pseudonym;
mod range;

pub use bloom::{Geometry, MAX_ENTRIES, SizeError};
pub use exempt::DEFAULT_EXEMPT;
pub use filter::{
    Adjustment, Bounds, ComputeError, Deltas, Evaluation, Filter, PlainFilter, Probes, SlotShares,
};
pub use prefix::{Entry, Lengths, LengthsError};
pub use pseudonym::{Pseudonym, PseudonymKey};
pub use range::{Family, Range, RangeError, RangeSet};
