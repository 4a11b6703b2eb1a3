//! What every sharing scheme offers.

use crate::triples::{self, Triples};
use crate::{BoxFuture, Context, Csprng, Gf251, OpenError, Opened, Party, PartySet};
use crate::{ProtocolError, Repair, nonzero, product};

/// A party's part in a protocol that ends with field elements.
pub(crate) type Computing<'a> = BoxFuture<'a, Result<Vec<Gf251>, ProtocolError>>;

/// A linear sharing of [`Gf251`] values among a fixed number of parties.
///
/// Sharings add element by element, and all zeros is a sharing of zero. The provided methods
/// multiply with triples from a trusted dealer, so they resist a liar as well as [`Self::reveal`]
/// does. Dealt material is indexed by party, is secret, and must be used only once.
pub trait Scheme: Send + Sync {
    /// The number of parties, `m`.
    fn parties(&self) -> usize;

    /// The threshold, `t`: fewer colluding parties learn nothing.
    fn threshold(&self) -> usize;

    /// How many elements a party holds for each value. They lie next to each other.
    fn lanes(&self) -> usize {
        1
    }

    /// The fewest replies that [`Self::reconstruct`] accepts.
    fn quorum(&self) -> usize;

    /// How many parties must be up for [`Self::multiply`] and [`Self::product`].
    fn product_quorum(&self) -> usize {
        self.quorum()
    }

    /// What the cluster withstands, in plain sentences: collusion, outages and lies.
    fn withstands(&self) -> Vec<String>;

    /// Splits secrets into one vector for each party.
    fn share(&self, secrets: &[Gf251], rng: &mut Csprng) -> Vec<Vec<Gf251>>;

    /// A party's share of the public constant 1.
    fn one(&self, _party: Party) -> Vec<Gf251> {
        vec![Gf251::ONE]
    }

    /// Rebuilds secrets from the replies so far, indexed by party.
    ///
    /// While at most `t-1` parties lie, [`Opened::wrong`] holds no honest one.
    fn reconstruct(&self, shares: &[Option<&[Gf251]>]) -> Result<Opened, OpenError>;

    /// Opens shared values to all the parties, waiting for no more of them than it must.
    fn reveal<'a>(
        &'a self,
        ctx: &'a mut Context<'_>,
        shares: &'a [Gf251],
    ) -> BoxFuture<'a, Result<Opened, ProtocolError>> {
        Box::pin(async move {
            ctx.require_parties(self.parties())?;
            ctx.open(shares, |replies| self.reconstruct(replies)).await
        })
    }

    /// The values of [`Self::reveal`].
    fn open<'a>(&'a self, ctx: &'a mut Context<'_>, shares: &'a [Gf251]) -> Computing<'a> {
        Box::pin(async move { Ok(self.reveal(ctx, shares).await?.values) })
    }

    /// Deals the material for `count` multiplications, which may be empty.
    fn deal_multiply(&self, count: usize, rng: &mut Csprng) -> Vec<Vec<u8>> {
        triples::deal(self, &[], count, rng)
    }

    /// Multiplies two shared vectors, value by value, in one round.
    ///
    /// `committee` is who is believed to be up, and must be the same at every party. Only resharing
    /// reads it. The dealer can tell the factors from all the resulting shares; to send it a result,
    /// use [`Self::product`].
    fn multiply<'a>(
        &'a self,
        ctx: &'a mut Context<'_>,
        left: &'a [Gf251],
        right: &'a [Gf251],
        material: &'a [u8],
        _committee: PartySet,
    ) -> Computing<'a> {
        Box::pin(async move {
            let mut triples = Triples::new(material, left.len())?;
            triples.multiply(self, ctx, left, right).await
        })
    }

    /// Deals the material for `products` products of `factors` values each.
    fn deal_product(&self, products: usize, factors: usize, rng: &mut Csprng) -> Vec<Vec<u8>> {
        self.deal_multiply(products * factors.saturating_sub(1), rng)
    }

    /// Multiplies each run of `factors` consecutive values, in `ceil(log2 factors)` rounds for the
    /// whole batch (Algorithm 10). The resulting shares tell even the dealer only the products.
    fn product<'a>(
        &'a self,
        ctx: &'a mut Context<'_>,
        shares: &'a [Gf251],
        factors: usize,
        material: &'a [u8],
        _committee: PartySet,
    ) -> Computing<'a> {
        Box::pin(product::with_triples(self, ctx, shares, factors, material))
    }

    /// Deals the material for testing `count` values with [`Self::nonzero`].
    ///
    /// Where there is a [`Self::repair`], it consists only of shares, and can be repaired like them.
    fn deal_nonzero(&self, count: usize, rng: &mut Csprng) -> Vec<Vec<u8>> {
        nonzero::deal_checked(self, count, rng)
    }

    /// The size of each party's material from [`Self::deal_nonzero`].
    fn nonzero_material_len(&self, count: usize) -> usize {
        count.saturating_mul(nonzero::CHECKED_MATERIAL * self.lanes())
    }

    /// Fresh shares of 1 for each count that is not zero, and of 0 for the others.
    ///
    /// What a party sends and returns depends only on its arguments and its context's seed, not on
    /// who answered first, so it can be run again after a crash.
    fn nonzero<'a>(
        &'a self,
        ctx: &'a mut Context<'_>,
        counts: &'a [Gf251],
        material: &'a [u8],
    ) -> Computing<'a> {
        Box::pin(nonzero::checked(self, ctx, counts, material))
    }

    /// How a party rebuilds its shares from its peers, if they can make a quorum without it.
    fn repair(&self) -> Option<&Repair> {
        None
    }
}
