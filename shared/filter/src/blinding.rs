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
//! After the results come shares of each probe's token, and then of [`CHECKS`] zeros. Every server
//! knows the tokens. They are shared so that they too take `t` servers' answers, and `t` servers' budget.

use blindwall_mpc::{Csprng, Gf251, Party, Scheme};
use zeroize::Zeroizing;

use crate::place::{Place, Token};

/// Any value can be an honest result, so these zeros are all that shows a careless liar, or a server
/// with the wrong key, under a scheme that trusts every share.
const CHECKS: usize = 4;

/// The randomness that all servers share for one answer.
pub struct Blinding(Csprng);

/// An answer, once its shares have been put together.
pub struct Blinded<'a> {
    /// For each probe, zero if it is listed.
    pub results: &'a [Gf251],
    /// Each probe's token.
    pub tokens: Vec<Token>,
}

impl Blinding {
    pub(crate) fn new(stream: Csprng) -> Self {
        Self(stream)
    }

    /// The answer of server `me`, from its shares of the `results` of reading these `places`.
    /// `listed` is the result for a place that is in the filter.
    pub fn answer(
        mut self,
        scheme: &dyn Scheme,
        me: Party,
        places: &[Place],
        results: &[Gf251],
        listed: Gf251,
    ) -> Vec<Gf251> {
        let mut values = Vec::with_capacity(Blinded::values(places.len()));
        values.resize(places.len(), Gf251::ZERO);
        values.extend(places.iter().flat_map(|place| place.token().elements()));
        values.extend([Gf251::ZERO; CHECKS]);
        let mut answer = scheme.share(&values, &mut self.0).swap_remove(me.index());

        let factors = self.nonzero(places.len());
        let lanes = scheme.lanes();
        for (lane, one) in scheme.one(me).into_iter().enumerate() {
            let listed = listed * one;
            let probes = answer.chunks_exact_mut(lanes).zip(results.chunks_exact(lanes));
            for ((zero, result), &factor) in probes.zip(factors.iter()) {
                zero[lane] += factor * (listed - result[lane]);
            }
        }
        answer
    }

    /// Elements that are exactly uniform among the nonzero ones.
    fn nonzero(&mut self, count: usize) -> Zeroizing<Vec<Gf251>> {
        let mut factors = Zeroizing::new(Vec::with_capacity(count));
        while factors.len() < count {
            let drawn = Zeroizing::new(Gf251::random(&mut self.0, count - factors.len()));
            factors.extend(drawn.iter().filter(|&&factor| factor != Gf251::ZERO));
        }
        factors
    }
}

impl<'a> Blinded<'a> {
    /// How many shared values answer this many probes.
    pub fn values(probes: usize) -> usize {
        probes * (1 + Token::ELEMENTS) + CHECKS
    }

    /// None if these cannot be the values of an honest answer to this many probes.
    pub fn new(values: &'a [Gf251], probes: usize) -> Option<Self> {
        let (results, rest) = values.split_at_checked(probes)?;
        let (tokens, checks) = rest.split_at_checked(probes * Token::ELEMENTS)?;
        let tokens = Gf251::as_bytes(tokens).as_chunks().0.iter().copied().map(Token);
        (checks == [Gf251::ZERO; CHECKS]).then(|| Self { results, tokens: tokens.collect() })
    }
}
