//! One bit a probe: what a server does to its shares of the results before it answers.
//!
//! For each probe, all servers draw the same nonzero `r` and the same sharing of zero `z`. Server
//! `i` answers
//!
//! ```text
//! r * (listed - result)[i] + z[i]
//! ```
//!
//! That is a share of zero for a listed entry, and otherwise of a value that is uniform among the
//! nonzero ones. Since `r` is known to every server the step is linear, so wrong shares are found
//! and corrected as before. `z` makes the sharing itself fresh: without it, each share alone would
//! be zero or not according to that server's stored shares.
//!
//! A table's result is the vector `d = row + row + row - fingerprint`, and the answer is a share of
//! `M d + z` for a random Toeplitz matrix `M`. Unless `d` is zero, `M d` is uniform whatever `d` is.
//! A factor for each element would show which elements are zero, and the table could be solved for.
//!
//! After the results come shares of each probe's token, and then of [`CHECKS`] zeros. Every server
//! knows the tokens. They are shared so that they too take `t` servers' answers, and `t` servers' budget.

use std::iter::repeat_n;

use blindwall_mpc::{Csprng, Gf251, Party, Scheme, slice};
use zeroize::Zeroizing;

use crate::filter::Filter;
use crate::place::{Place, Token};
use crate::table::fingerprint;

/// Any value can be an honest result, so these zeros are all that shows a careless liar, or a server
/// with the wrong key, under a scheme that trusts every share.
const CHECKS: usize = 4;

/// The randomness that all servers share for one answer.
pub struct Blinding(Csprng);

/// An answer, once its shares have been put together.
pub struct Blinded<'a> {
    /// See [`listed_probes`](crate::listed_probes). The Bloom filter too says so with a zero.
    pub results: &'a [Gf251],
    /// Each probe's token.
    pub tokens: Vec<Token>,
}

impl Blinding {
    pub(crate) fn new(stream: Csprng) -> Self {
        Self(stream)
    }

    /// The answer of server `me`, from its shares of the `results` of reading these `places`.
    /// `listed` is the result for a place that is in the Bloom filter.
    pub fn answer(
        mut self,
        scheme: &dyn Scheme,
        me: Party,
        places: &[Place],
        results: &[Gf251],
        listed: Gf251,
    ) -> Vec<Gf251> {
        let one = scheme.one(me);
        let zeros = results.len() / one.len();
        let mut values = vec![Gf251::ZERO; zeros + places.len() * Token::ELEMENTS + CHECKS];
        for (token, place) in values[zeros..].as_chunks_mut().0.iter_mut().zip(places) {
            *token = place.token().elements();
        }
        let mut answer = scheme.share(&values, &mut self.0).swap_remove(me.index());

        let column = places.len() * one.len();
        let (sums, rows) = results.split_at(column);
        let (for_bloom, for_table) = answer[..results.len()].split_at_mut(column);
        let mut missing = share_of_public(vec![listed; places.len()], &one);
        slice::sub(&mut missing, sums);
        slice::add_products(for_bloom, &in_lanes(self.nonzero(places.len()), &one), &missing);
        if !rows.is_empty() {
            self.add_table(for_table, rows, places, &one);
        }
        answer
    }

    /// Adds `M d` to the `answer`, for all probes at once: each element of `M` and `d` is a column.
    fn add_table(&mut self, answer: &mut [Gf251], rows: &[Gf251], places: &[Place], one: &[Gf251]) {
        let column = places.len() * one.len();
        let width = rows.len() / column;
        let mut fingerprints = vec![Gf251::ZERO; width * places.len()];
        for (probe, &place) in places.iter().enumerate() {
            for (element, value) in fingerprint(place).take(width).enumerate() {
                fingerprints[element * places.len() + probe] = value;
            }
        }
        let mut differences = rows.to_vec();
        slice::sub(&mut differences, &share_of_public(fingerprints, one));

        let diagonals = Gf251::random(&mut self.0, (2 * width - 1) * places.len());
        let diagonals = in_lanes(diagonals.into(), one);
        let diagonal = |index: usize| &diagonals[index * column..][..column];
        for (i, result) in answer.chunks_exact_mut(column).enumerate() {
            for (j, difference) in differences.chunks_exact(column).enumerate() {
                slice::add_products(result, diagonal(width - 1 + i - j), difference);
            }
        }
    }

    /// Elements that are exactly uniform among the nonzero ones.
    fn nonzero(&mut self, count: usize) -> Zeroizing<Vec<Gf251>> {
        let mut factors = Zeroizing::new(Vec::with_capacity(count));
        while factors.len() < count {
            let drawn = Zeroizing::new(Gf251::random(&mut self.0, count - factors.len()));
            drawn.split(|&it| it == Gf251::ZERO).for_each(|run| factors.extend_from_slice(run));
        }
        factors
    }
}

/// A server's shares of values that all servers know, from its share of `one`.
fn share_of_public(values: Vec<Gf251>, one: &[Gf251]) -> Vec<Gf251> {
    match one {
        [Gf251::ONE] => values,
        _ => values.iter().flat_map(|&value| one.iter().map(move |&lane| value * lane)).collect(),
    }
}

/// Repeats each factor for every lane of a share.
fn in_lanes(factors: Zeroizing<Vec<Gf251>>, share: &[Gf251]) -> Zeroizing<Vec<Gf251>> {
    match share.len() {
        1 => factors,
        lanes => Vec::from_iter(factors.iter().flat_map(|&it| repeat_n(it, lanes))).into(),
    }
}

impl<'a> Blinded<'a> {
    /// How many shared values answer this many probes of a filter.
    pub fn values(filter: Filter, probes: usize) -> usize {
        filter.results(probes) + probes * Token::ELEMENTS + CHECKS
    }

    /// None if these cannot be the values of an honest answer to this many probes of a filter.
    pub fn new(values: &'a [Gf251], filter: Filter, probes: usize) -> Option<Self> {
        let (results, rest) = values.split_at_checked(filter.results(probes))?;
        let (tokens, checks) = rest.split_at_checked(probes * Token::ELEMENTS)?;
        let tokens = Gf251::as_bytes(tokens).as_chunks().0.iter().copied().map(Token);
        (checks == [Gf251::ZERO; CHECKS]).then(|| Self { results, tokens: tokens.collect() })
    }
}
