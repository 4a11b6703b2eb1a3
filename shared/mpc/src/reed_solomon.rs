//! Shamir shares as a Reed-Solomon code: reconstructing a whole batch despite wrong replies.

use std::sync::OnceLock;

use crate::opened::{Basis, Replies};
use crate::polynomial::{self, Weights};
use crate::{Csprng, Decoder, Gf251, OpenError, Opened, Party, PartySet, slice};

/// Polynomials of degree below `threshold`, evaluated at each of the parties.
pub(crate) struct Code {
    pub(crate) parties: usize,
    pub(crate) threshold: usize,
    /// The fewest replies to accept when they all agree.
    pub(crate) quorum: usize,
    decoder: Decoder,
    /// For each basis that has been used, its weights at 0 and at every party's point.
    weights: Vec<OnceLock<Box<[Weights<251>]>>>,
}

impl Code {
    pub(crate) fn new(parties: usize, threshold: usize, quorum: usize, decoder: Decoder) -> Self {
        Self { parties, threshold, quorum, decoder, weights: vec![OnceLock::new(); 1 << parties] }
    }

    /// `2t-1` replies include `t` honest ones, so a polynomial through them all is the true one.
    pub(crate) fn proof(&self) -> usize {
        2 * self.threshold - 1
    }

    pub(crate) fn share(&self, secrets: &[Gf251], rng: &mut Csprng) -> Vec<Vec<Gf251>> {
        polynomial::share(secrets, self.parties, self.threshold, rng)
    }

    pub(crate) fn reconstruct(&self, shares: &[Option<&[Gf251]>]) -> Result<Opened, OpenError> {
        self.interpolate(&Replies::new(shares, PartySet::all(self.parties), self.quorum)?, 0)
    }

    /// Evaluates at `point` the polynomials that the replies lie on.
    ///
    /// The decoder sees only the first value that does not fit, and whom it names is left out of the
    /// whole batch, so a liar costs one decoding and one more pass.
    pub(crate) fn interpolate(
        &self,
        replies: &Replies<'_>,
        point: u8,
    ) -> Result<Opened, OpenError> {
        let mut trusted = replies.present;
        while let Some(position) = self.first_mismatch(replies, trusted) {
            if trusted.len() <= self.proof() {
                return Err(OpenError::Inconsistent);
            }
            let column: Vec<_> = Party::all(self.parties)
                .map(|party| trusted.contains(party).then(|| replies.row(party)[position]))
                .collect();
            let decoded = self.decoder.decode(&column, self.threshold);
            trusted = trusted - decoded.ok_or(OpenError::Inconsistent)?.wrong;
            if trusted.len() < self.proof() {
                return Err(OpenError::Inconsistent);
            }
        }
        let basis = trusted.lowest(self.threshold);
        Ok(Opened {
            values: self.predict(replies, basis, point),
            wrong: replies.present - trusted,
            verified: trusted.len() >= self.proof(),
            basis: Basis::new(replies, basis),
        })
    }

    /// A value whose shares from `among` are not on one polynomial.
    fn first_mismatch(&self, replies: &Replies<'_>, among: PartySet) -> Option<usize> {
        let basis = among.lowest(self.threshold);
        (among - basis).iter().find_map(|party| {
            let (expected, actual) = (self.predict(replies, basis, party.id()), replies.row(party));
            if Gf251::as_bytes(&expected) == Gf251::as_bytes(actual) {
                return None;
            }
            expected.iter().zip(actual).position(|(expected, actual)| expected != actual)
        })
    }

    fn predict(&self, replies: &Replies<'_>, basis: PartySet, point: u8) -> Vec<Gf251> {
        let table = self.weights[usize::from(basis.bits())].get_or_init(|| {
            (0..=self.parties as u64).map(|x| polynomial::weights(basis, Gf251::new(x))).collect()
        });
        slice::combine(&table[usize::from(point)], replies.rows(basis), replies.len)
    }
}
