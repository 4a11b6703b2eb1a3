//! From addresses to a secret-shared filter, with no I/O.
//!
//! A rule's [`Range`] loses whatever the allow rules cover ([`RangeSet::subtract_from`]) and expands
//! to entries at fixed public prefix [`Lengths`]. A [`PseudonymKey`] turns each [`Entry`] into a
//! [`Pseudonym`], which is all that a server sees of a [`Question`]. The [`ServersKey`] turns that
//! into a [`Place`], and a [`Filter`] holds places. A [`Blinding`] leaves one bit of each answer.

mod blinding;
mod bloom;
mod exempt;
mod filter;
mod lines;
mod place;
mod prefix;
mod pseudonym;
mod question;
mod range;
mod servers_key;
mod table;

pub use blinding::{Blinded, Blinding};
pub use bloom::{Bloom, Geometry, MAX_ENTRIES, SizeError};
pub use exempt::DEFAULT_EXEMPT;
pub use filter::{
    Adjustment, Bounds, ComputeError, Deltas, Evaluation, Filter, PlainFilter, Probes, SlotShares,
    listed_probes,
};
pub use place::{Place, Placer, Tag, Token};
pub use prefix::{Entry, Lengths, LengthsError};
pub use pseudonym::{Pseudonym, PseudonymKey};
pub use question::Question;
pub use range::{Family, Range, RangeError, RangeSet};
pub use servers_key::ServersKey;
pub use table::{PlainTable, Table};
