//! The outcome of a reconstruction.

use std::fmt;

use zeroize::Zeroizing;

use crate::{Gf251, OpenError, Party, PartySet, polynomial, slice};

/// Reconstructed values, with enough of the shares to check a reply that comes late.
#[derive(Clone)]
pub struct Opened {
    /// The secrets.
    pub values: Vec<Gf251>,
    /// The parties whose replies were wrong and were left out.
    pub wrong: PartySet,
    /// Whether `t-1` liars could not have changed the values. If not, as under the passive schemes,
    /// a late reply that disagrees proves that someone lied, but not who.
    pub verified: bool,
    pub(crate) basis: Basis,
}

impl Opened {
    /// Whether `shares` are what `party` should have sent.
    pub fn agrees(&self, party: Party, shares: &[Gf251]) -> bool {
        self.basis.shares_of(party) == shares
    }
}

impl fmt::Debug for Opened {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Opened").field("wrong", &self.wrong).finish_non_exhaustive()
    }
}

/// Accepted shares that determine everyone's.
#[derive(Clone)]
pub(crate) struct Basis {
    members: PartySet,
    rows: Zeroizing<Vec<Gf251>>,
}

impl Basis {
    pub(crate) fn new(replies: &Replies<'_>, members: PartySet) -> Self {
        let mut rows = Zeroizing::new(Vec::with_capacity(members.len() * replies.len));
        replies.rows(members).for_each(|row| rows.extend_from_slice(row));
        Self { members, rows }
    }

    /// Interpolates. At a member's own point that just picks its row, so a basis of all the parties
    /// also serves the schemes that have no polynomial.
    pub(crate) fn shares_of(&self, party: Party) -> Vec<Gf251> {
        let len = self.rows.len() / self.members.len();
        let weights = polynomial::weights(self.members, party.point());
        slice::combine(&weights, self.rows.chunks(len.max(1)), len)
    }
}

/// At least a quorum of replies, all of one length.
pub(crate) struct Replies<'a> {
    shares: &'a [Option<&'a [Gf251]>],
    pub(crate) present: PartySet,
    pub(crate) len: usize,
}

impl<'a> Replies<'a> {
    /// Takes the replies of the parties in `among`.
    pub(crate) fn new(
        shares: &'a [Option<&'a [Gf251]>],
        among: PartySet,
        quorum: usize,
    ) -> Result<Self, OpenError> {
        let row = |party: Party| shares.get(party.index()).copied().flatten();
        let present: PartySet = among.iter().filter(|&party| row(party).is_some()).collect();
        let mut lengths = present.iter().filter_map(row).map(<[_]>::len);
        let len = lengths.next().filter(|_| present.len() >= quorum).ok_or(OpenError::TooFew)?;
        if lengths.any(|other| other != len) {
            return Err(OpenError::Inconsistent);
        }
        Ok(Self { shares, present, len })
    }

    /// The reply of a party that is present.
    pub(crate) fn row(&self, party: Party) -> &'a [Gf251] {
        self.shares[party.index()].unwrap_or_default()
    }

    pub(crate) fn rows(&self, parties: PartySet) -> impl Iterator<Item = &'a [Gf251]> {
        parties.iter().map(|party| self.row(party))
    }
}
