//! Chapter 2's dual sharing (Algorithm 2): every value is shared both by Shamir and additively.

use super::{additive, lying, on_collusion, on_outages};
use crate::opened::{Basis, Replies};
use crate::reed_solomon::Code;
use crate::{BoxFuture, Context, Csprng, Decoder, Fp, Gf251, OpenError, Opened, Party, PartySet};
use crate::{ProtocolError, Scheme, SchemeError, polynomial, slice};

/// Lane 0 is the Shamir share and lane 1 the additive one. All `2t-1` parties take part in everything.
pub(super) struct Dual {
    code: Code,
}

impl Dual {
    pub(super) fn new(parties: usize, threshold: usize) -> Result<Self, SchemeError> {
        if parties.is_multiple_of(2) {
            return Err(SchemeError::new(
                format!("the dual scheme needs an odd number of servers, not {parties}"),
                format!("choose {} servers, or the shamir scheme", parties - 1),
            ));
        }
        if parties != 2 * threshold - 1 {
            return Err(SchemeError::new(
                format!(
                    "the dual scheme on {parties} servers cannot have a threshold of {threshold}"
                ),
                format!("choose a threshold of {}", parties.div_ceil(2)),
            ));
        }
        // No share is to spare, so nothing is ever decoded.
        Ok(Self { code: Code::new(parties, threshold, parties, Decoder::default()) })
    }

    /// The two-step output of section 2.3.2.
    ///
    /// Each party first broadcasts its Shamir share, shifted so as to take its additive share out of
    /// the secret. Those must interpolate to zero. Only then does it broadcast its additive share,
    /// and with the shifts undone the Shamir shares must have degree `t-1` again.
    async fn output(
        &self,
        ctx: &mut Context<'_>,
        shares: &[Gf251],
    ) -> Result<Opened, ProtocolError> {
        ctx.require_parties(self.parties())?;
        let (mut bound, summands) =
            separate(shares).ok_or(ProtocolError::Input("a dual share has two elements"))?;
        let everyone = ctx.everyone();

        shift(&mut bound, everyone, ctx.me(), -Gf251::ONE, &summands);
        let mut points = ctx.exchange(&bound).await?;
        if !interpolate_to_zero(&points) {
            return Err(ProtocolError::Inconsistent);
        }

        let summands = ctx.exchange(&summands).await?;
        let restore = |party: Party| {
            let (points, summands) = (&mut points[party.index()], &summands[party.index()]);
            shift(points, everyone, party, Gf251::ONE, summands);
            interleave(points, summands)
        };
        let restored: Vec<_> = everyone.iter().map(restore).collect();
        let replies: Vec<_> = restored.iter().map(|row| Some(&row[..])).collect();
        self.reconstruct(&replies).map_err(|_| ProtocolError::Inconsistent)
    }
}

impl Scheme for Dual {
    fn parties(&self) -> usize {
        self.code.parties
    }

    fn threshold(&self) -> usize {
        self.code.threshold
    }

    fn lanes(&self) -> usize {
        2
    }

    fn quorum(&self) -> usize {
        self.parties()
    }

    fn withstands(&self) -> Vec<String> {
        vec![
            on_collusion(self.threshold()),
            on_outages(self.parties(), self.quorum()),
            format!(
                "{} cannot change a verdict but can stop the answers: the lie is detected, and the \
                 liar is not named.",
                lying(self.threshold() - 1)
            ),
        ]
    }

    fn share(&self, secrets: &[Gf251], rng: &mut Csprng) -> Vec<Vec<Gf251>> {
        let points = self.code.share(secrets, rng);
        let summands = additive::split(secrets, self.parties(), rng);
        points
            .iter()
            .zip(&summands)
            .map(|(points, summands)| interleave(points, summands))
            .collect()
    }

    fn one(&self, party: Party) -> Vec<Gf251> {
        vec![Gf251::ONE, additive::share_of_one(party)]
    }

    fn reconstruct(&self, shares: &[Option<&[Gf251]>]) -> Result<Opened, OpenError> {
        let replies = Replies::new(shares, PartySet::all(self.parties()), self.quorum())?;
        let lanes: Option<Vec<_>> = replies.rows(replies.present).map(separate).collect();
        let lanes = lanes.ok_or(OpenError::Inconsistent)?;
        let points: Vec<_> = lanes.iter().map(|(points, _)| Some(&points[..])).collect();
        let opened = self.code.reconstruct(&points)?;
        let summands = lanes.iter().map(|(_, summands)| &summands[..]);
        if opened.values != additive::sum(summands, opened.values.len()) {
            return Err(OpenError::Inconsistent);
        }
        Ok(Opened { basis: Basis::new(&replies, replies.present), ..opened })
    }

    fn reveal<'a>(
        &'a self,
        ctx: &'a mut Context<'_>,
        shares: &'a [Gf251],
    ) -> BoxFuture<'a, Result<Opened, ProtocolError>> {
        Box::pin(self.output(ctx, shares))
    }
}

/// Alters one party's points so that what `everyone` interpolates grows by `sign * amounts`.
fn shift<const P: u8>(
    points: &mut [Fp<P>],
    everyone: PartySet,
    party: Party,
    sign: Fp<P>,
    amounts: &[Fp<P>],
) {
    let weight = polynomial::weight(everyone, party, Fp::ZERO);
    slice::add_scaled(points, sign * weight.inverse(), amounts);
}

fn interpolate_to_zero<const P: u8>(points: &[Vec<Fp<P>>]) -> bool {
    let weights = polynomial::weights(PartySet::all(points.len()), Fp::ZERO);
    let values = slice::combine(&weights, points.iter().map(Vec::as_slice), points[0].len());
    values.iter().all(|&value| value == Fp::ZERO)
}

fn interleave(points: &[Gf251], summands: &[Gf251]) -> Vec<Gf251> {
    let pairs: Vec<_> = points.iter().zip(summands).map(|(&point, &sum)| [point, sum]).collect();
    pairs.into_flattened()
}

fn separate(shares: &[Gf251]) -> Option<(Vec<Gf251>, Vec<Gf251>)> {
    let (pairs, odd) = shares.as_chunks::<2>();
    let lane = |lane: usize| pairs.iter().map(|pair| pair[lane]).collect();
    odd.is_empty().then(|| (lane(0), lane(1)))
}

/// The worked example of section 2.4, in GF(101).
#[cfg(test)]
mod tests {
    use super::*;
    use crate::Tolerance;
    use crate::polynomial::tests::{row, shares};

    type Gf101 = Fp<101>;

    const SHAMIR: [u64; 5] = [62, 10, 56, 99, 38];
    const ADDITIVE: [u64; 5] = [100, 51, 65, 82, 15];
    const BOUND: [u64; 5] = [42, 5, 100, 75, 23];
    const SHAMIR_OF_THE_CHEAT: [u64; 5] = [62, 10, 46, 99, 38];
    const ADDITIVE_OF_THE_CHEAT: [u64; 5] = [100, 51, 66, 82, 15];

    fn shifted(points: [u64; 5], sign: Gf101, amounts: [u64; 5]) -> Vec<Gf101> {
        let (mut points, amounts) = (row(points), row(amounts));
        for (party, point) in Party::all(5).zip(points.chunks_mut(1)) {
            shift(point, PartySet::all(5), party, sign, &[amounts[party.index()]]);
        }
        points
    }

    fn passes_the_first_step(points: &[Gf101]) -> bool {
        interpolate_to_zero(&points.iter().map(|&point| vec![point]).collect::<Vec<_>>())
    }

    fn decode(points: &[Gf101]) -> (u8, String) {
        let points: Vec<_> = points.iter().copied().map(Some).collect();
        let decoded = Decoder::BerlekampWelch.decode(&points, 3).unwrap();
        (decoded.secret.value(), decoded.wrong.to_string())
    }

    #[test]
    fn tables_2_1_and_2_3_honest_parties_pass_both_steps() {
        assert_eq!(shares::<101>(&[10, 3, 49]), row(SHAMIR));
        assert_eq!(row(ADDITIVE).into_iter().sum::<Gf101>().value(), 10);

        let bound = shifted(SHAMIR, -Fp::ONE, ADDITIVE);
        assert_eq!(bound, row(BOUND));
        assert_eq!(bound, shares(&[0, 74, 51, 92, 27]));
        assert!(passes_the_first_step(&bound));
        assert_eq!(decode(&shifted(BOUND, Fp::ONE, ADDITIVE)), (10, String::new()));
    }

    #[test]
    fn altering_one_share_of_the_two_fails_the_first_step() {
        assert!(!passes_the_first_step(&shifted(SHAMIR, -Fp::ONE, ADDITIVE_OF_THE_CHEAT)));
        assert!(!passes_the_first_step(&shifted(SHAMIR_OF_THE_CHEAT, -Fp::ONE, ADDITIVE)));
    }

    #[test]
    fn tables_2_4_and_2_5_altering_both_shares_passes_only_the_first_step() {
        assert_eq!(shifted(SHAMIR, Fp::ONE, [0, 0, 1, 0, 0]), row(SHAMIR_OF_THE_CHEAT));
        let bound = shifted(SHAMIR_OF_THE_CHEAT, -Fp::ONE, ADDITIVE_OF_THE_CHEAT);
        assert_eq!(bound, row(BOUND));
        assert!(passes_the_first_step(&bound));
        assert_eq!(decode(&row(SHAMIR_OF_THE_CHEAT)), (10, "3".into()));
    }

    #[test]
    fn table_2_6_altering_the_additive_share_late_raises_the_degree() {
        let restored = shifted(BOUND, Fp::ONE, ADDITIVE_OF_THE_CHEAT);
        assert_eq!(restored, row(SHAMIR_OF_THE_CHEAT));
        assert_eq!(restored, shares(&[11, 97, 78, 30, 48]));
        assert_eq!(decode(&restored), (10, "3".into()));
        // A second liar could put the blame on an honest party, so the scheme names no one.
        assert_eq!(Tolerance { replies: 5, threshold: 3 }.correctable(), 1);
    }
}
