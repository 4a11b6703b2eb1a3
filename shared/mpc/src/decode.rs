//! Finding the wrong shares of one value.

use crate::{Fp, Party, PartySet, polynomial};

/// How to find wrong shares. Both ways give the same answer on every input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Decoder {
    /// Solves one linear system, in time cubic in the number of shares.
    #[default]
    BerlekampWelch,
    /// Tries every subset of `t` shares (section 4.3.3).
    Combinational,
}

/// A secret, and who gave shares that do not belong to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Decoded<const P: u8> {
    /// The constant term of the polynomial.
    pub secret: Fp<P>,
    /// The parties whose shares are off the polynomial.
    pub wrong: PartySet,
}

impl Decoder {
    /// Finds the polynomial of degree below `threshold` that all but [`Tolerance::correctable`] of
    /// the shares lie on. There is at most one.
    ///
    /// `shares` is indexed by party, with `None` for a missing share. `P` must exceed every id.
    pub fn decode<const P: u8>(
        self,
        shares: &[Option<Fp<P>>],
        threshold: usize,
    ) -> Option<Decoded<P>> {
        let points: Vec<_> = Party::all(shares.len())
            .filter_map(|party| Some((party, shares[party.index()]?)))
            .collect();
        if threshold == 0 || points.len() < threshold {
            return None;
        }
        let radius = Tolerance { replies: points.len(), threshold }.correctable();
        match self {
            Self::BerlekampWelch => berlekamp_welch(&points, threshold, radius),
            Self::Combinational => combinational(&points, threshold, radius),
        }
    }
}

/// What some number of replies can withstand, by the conditions of section 4.3.3.
#[derive(Clone, Copy, Debug)]
pub struct Tolerance {
    /// How many shares arrived.
    pub replies: usize,
    /// How many shares rebuild a secret.
    pub threshold: usize,
}

impl Tolerance {
    /// Whether every lie by so many parties shows: the honest shares must fix the polynomial.
    pub fn detects(self, liars: usize) -> bool {
        self.replies >= self.threshold + liars
    }

    /// How many wrong shares either decoder corrects.
    pub fn correctable(self) -> usize {
        self.replies.saturating_sub(self.threshold) / 2
    }

    /// How many subsets of `threshold` replies there are.
    pub fn subsets(self) -> usize {
        PartySet::all(self.replies).subsets(self.threshold).count()
    }

    /// The thesis's correctness condition: more than half of the subsets hold no liar.
    ///
    /// It asks for more than decoding needs: it fails for one liar among 4 with a threshold of 2.
    pub fn has_honest_majority_of_subsets(self, liars: usize) -> bool {
        let honest = Self { replies: self.replies.saturating_sub(liars), ..self };
        2 * honest.subsets() > self.subsets()
    }
}

/// Chooses the polynomial that the most shares lie on. One within the radius beats every other, so
/// the search stops there.
fn combinational<const P: u8>(
    points: &[(Party, Fp<P>)],
    threshold: usize,
    radius: usize,
) -> Option<Decoded<P>> {
    let present: PartySet = points.iter().map(|&(party, _)| party).collect();
    present.subsets(threshold).find_map(|basis| {
        let members = points.iter().filter(|&&(party, _)| basis.contains(party));
        judge(points, radius, |x| {
            members.clone().map(|&(party, y)| y * polynomial::weight(basis, party, x)).sum()
        })
    })
}

/// Solves `Q(x) = y E(x)` at every point, for a monic `E` of degree `radius` that is zero at the
/// wrong shares. The shared polynomial is then `Q / E`.
fn berlekamp_welch<const P: u8>(
    points: &[(Party, Fp<P>)],
    threshold: usize,
    radius: usize,
) -> Option<Decoded<P>> {
    let equation = |&(party, y): &(Party, Fp<P>)| {
        let powers = std::iter::successors(Some(Fp::ONE), |&power| Some(power * party.point()));
        let locator_terms = powers.clone().take(radius + 1).map(|power| -(y * power));
        powers.take(threshold + radius).chain(locator_terms).collect()
    };
    let mut numerator = solve(points.iter().map(equation).collect(), threshold + 2 * radius);
    let locator = numerator.split_off(threshold + radius);

    // Long division. A remainder, like an unsolvable system, leaves a quotient that `judge` refuses.
    for degree in (0..threshold).rev() {
        let leading = numerator[degree + radius];
        for (term, &coefficient) in numerator[degree..].iter_mut().zip(&locator) {
            *term -= leading * coefficient;
        }
    }
    let quotient = &numerator[radius..];
    judge(points, radius, |x| quotient.iter().rfold(Fp::ZERO, |sum, &term| sum * x + term))
}

/// Gauss-Jordan elimination of `row . (unknowns, 1) = 0`, with free unknowns set to zero.
fn solve<const P: u8>(mut rows: Vec<Vec<Fp<P>>>, unknowns: usize) -> Vec<Fp<P>> {
    let mut pivots = Vec::with_capacity(unknowns);
    for column in 0..unknowns {
        let rank = pivots.len();
        let Some(found) = (rank..rows.len()).find(|&row| rows[row][column] != Fp::ZERO) else {
            continue;
        };
        rows.swap(rank, found);
        let mut pivot = std::mem::take(&mut rows[rank]);
        let scale = pivot[column].inverse();
        pivot.iter_mut().for_each(|term| *term *= scale);
        for row in rows.iter_mut().filter(|row| !row.is_empty()) {
            let factor = row[column];
            row.iter_mut().zip(&pivot).for_each(|(term, &above)| *term -= factor * above);
        }
        rows[rank] = pivot;
        pivots.push(column);
    }
    let mut solution = vec![Fp::ZERO; unknowns];
    for (row, column) in rows.iter().zip(pivots) {
        solution[column] = -row[unknowns];
    }
    solution
}

/// Accepts a candidate polynomial if at most `radius` of the shares are off it.
fn judge<const P: u8>(
    points: &[(Party, Fp<P>)],
    radius: usize,
    candidate: impl Fn(Fp<P>) -> Fp<P>,
) -> Option<Decoded<P>> {
    let off = points.iter().filter(|&&(party, y)| candidate(party.point()) != y);
    let wrong: PartySet = off.map(|&(party, _)| party).take(radius + 1).collect();
    (wrong.len() <= radius).then(|| Decoded { secret: candidate(Fp::ZERO), wrong })
}
