//! Additive sharing among three parties that follow the protocol.

use super::{TRUSTS_SERVERS, on_outages};
use crate::opened::{Basis, Replies};
use crate::scheme::Computing;
use crate::{Context, Csprng, Gf251, OpenError, Opened, Party, PartySet, ProtocolError};
use crate::{Scheme, SchemeError, nonzero, product, slice, triples};

const PARTIES: usize = 3;

/// A secret is the sum of its three shares.
pub(super) struct Additive;

impl Additive {
    /// Both thresholds describe it: three shares rebuild a secret, but two parties that watch a
    /// multiplication learn the factors.
    pub(super) fn new(parties: usize, threshold: usize) -> Result<Self, SchemeError> {
        if parties != PARTIES {
            return Err(SchemeError::new(
                format!("the additive scheme needs exactly 3 servers, not {parties}"),
                "choose 3 servers, or the shamir scheme",
            ));
        }
        if threshold > PARTIES {
            return Err(SchemeError::new(
                format!("the additive scheme cannot have a threshold of {threshold}"),
                "leave the threshold out, or choose the shamir scheme",
            ));
        }
        Ok(Self)
    }
}

impl Scheme for Additive {
    fn parties(&self) -> usize {
        PARTIES
    }

    fn threshold(&self) -> usize {
        2
    }

    fn quorum(&self) -> usize {
        PARTIES
    }

    fn withstands(&self) -> Vec<String> {
        vec![
            "One server alone learns nothing about the list from its shares. Stored shares need all \
             3, but 2 together can learn the cells that a patch or a product evaluation touches."
                .into(),
            on_outages(PARTIES, PARTIES),
            TRUSTS_SERVERS.into(),
        ]
    }

    fn share(&self, secrets: &[Gf251], rng: &mut Csprng) -> Vec<Vec<Gf251>> {
        split(secrets, PARTIES, rng)
    }

    fn one(&self, party: Party) -> Vec<Gf251> {
        vec![share_of_one(party)]
    }

    fn reconstruct(&self, shares: &[Option<&[Gf251]>]) -> Result<Opened, OpenError> {
        let replies = Replies::new(shares, PartySet::all(PARTIES), PARTIES)?;
        Ok(Opened {
            values: sum(replies.rows(replies.present), replies.len),
            wrong: PartySet::default(),
            verified: false,
            basis: Basis::new(&replies, replies.present),
        })
    }

    fn deal_multiply(&self, _count: usize, _rng: &mut Csprng) -> Vec<Vec<u8>> {
        vec![Vec::new(); PARTIES]
    }

    fn multiply<'a>(
        &'a self,
        ctx: &'a mut Context<'_>,
        left: &'a [Gf251],
        right: &'a [Gf251],
        material: &'a [u8],
        _committee: PartySet,
    ) -> Computing<'a> {
        Box::pin(multiply_in_a_ring(ctx, left, right, material))
    }

    fn product<'a>(
        &'a self,
        ctx: &'a mut Context<'_>,
        shares: &'a [Gf251],
        factors: usize,
        material: &'a [u8],
        committee: PartySet,
    ) -> Computing<'a> {
        Box::pin(product::without_dealer(self, ctx, shares, factors, material, committee))
    }

    fn deal_nonzero(&self, count: usize, rng: &mut Csprng) -> Vec<Vec<u8>> {
        nonzero::deal_helped(self, count, rng)
    }

    fn nonzero_material_len(&self, count: usize) -> usize {
        count.saturating_mul(nonzero::HELPED_MATERIAL)
    }

    fn nonzero<'a>(
        &'a self,
        ctx: &'a mut Context<'_>,
        counts: &'a [Gf251],
        material: &'a [u8],
    ) -> Computing<'a> {
        Box::pin(nonzero::helped(self, ctx, counts, material))
    }
}

/// Algorithm 1. Each party masks its shares of `u` and `v` for the next party, and gives the masks
/// to the previous one. Each then knows two of three fresh shares, `u'` and `v'`, and computes
///
/// ```text
/// u'[me] v'[me] + u'[me] v'[previous] + u'[previous] v'[me]
/// ```
///
/// The three results cover all nine terms of `u v`. A third mask adds a sharing of zero, without
/// which the results would say more than their sum. The masks travel as one seed.
async fn multiply_in_a_ring(
    ctx: &mut Context<'_>,
    u: &[Gf251],
    v: &[Gf251],
    material: &[u8],
) -> Result<Vec<Gf251>, ProtocolError> {
    ctx.require_parties(PARTIES)?;
    product::refuse_material(material)?;
    let len = triples::paired_len(u, v, 1)?;
    let ring = [Party::FIRST, Party::SECOND, Party::THIRD];
    let [next, previous] = [1, 2].map(|offset| ring[(ctx.me().index() + offset) % PARTIES]);

    ctx.advance();
    let my_masks = Gf251::random(&mut ctx.send_seed(previous), 3 * len);
    let mut mine = [u, v, &vec![Gf251::ZERO; len]].concat();
    slice::sub(&mut mine, &my_masks);
    ctx.send(next, Gf251::as_bytes(&mine[..2 * len]));

    slice::add(&mut mine, &Gf251::random(&mut ctx.receive_seed(next).await?, 3 * len));
    let mut theirs = ctx.receive_elements(previous, 2 * len).await?;
    slice::add(&mut theirs, &my_masks[..2 * len]);

    let mut product = mine.split_off(2 * len);
    let ((my_u, my_v), (their_u, their_v)) = (mine.split_at(len), theirs.split_at(len));
    slice::add_products(&mut product, my_u, my_v);
    slice::add_products(&mut product, my_u, their_v);
    slice::add_products(&mut product, their_u, my_v);
    Ok(product)
}

/// Random vectors that add up to `secrets`.
pub(super) fn split(secrets: &[Gf251], parties: usize, rng: &mut Csprng) -> Vec<Vec<Gf251>> {
    let mut shares: Vec<_> = (1..parties).map(|_| Gf251::random(rng, secrets.len())).collect();
    let mut last = secrets.to_vec();
    shares.iter().for_each(|share| slice::sub(&mut last, share));
    shares.push(last);
    shares
}

pub(super) fn sum<'a>(rows: impl Iterator<Item = &'a [Gf251]>, len: usize) -> Vec<Gf251> {
    slice::combine(&[Gf251::ONE; Party::MAX], rows, len)
}

/// The first party holds public constants whole.
pub(super) fn share_of_one(party: Party) -> Gf251 {
    Gf251::new((party == Party::FIRST).into())
}
