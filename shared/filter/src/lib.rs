//! From addresses to Bloom filter cells, with no I/O.
//!
//! A rule's [`Range`] loses whatever the allow rules cover ([`RangeSet::subtract_from`]) and expands
//! to entries at fixed public prefix [`Lengths`]. A [`PseudonymKey`] turns each [`Entry`] into a
//! [`Pseudonym`], which is all that a server sees, and the [`Geometry`] maps that to cells.

mod geometry;
mod prefix;
mod pseudonym;
mod range;

pub use geometry::{Geometry, GeometryError, MAX_ENTRIES};
pub use prefix::{Entry, Lengths, LengthsError};
pub use pseudonym::{Pseudonym, PseudonymKey};
pub use range::{Family, Range, RangeError, RangeSet};
