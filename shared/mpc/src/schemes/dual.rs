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
