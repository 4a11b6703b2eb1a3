//! Shamir's sharing among parties that follow the protocol, multiplying by resharing.

use std::sync::Arc;

use super::{TRUSTS_SERVERS, check_shamir, on_collusion, on_outages};
use crate::reed_solomon::Code;
use crate::scheme::Computing;
use crate::{Context, Csprng, Decoder, Gf251, OpenError, Opened, PartySet, ProtocolError};
use crate::{Repair, Scheme, SchemeError, polynomial, product, slice, triples};

/// Accepts any `t` shares, and multiplies with no dealer.
pub(super) struct Passive {
    code: Arc<Code>,
    repair: Option<Repair>,
}

impl Passive {
    pub(super) fn new(
        parties: usize,
        threshold: usize,
        decoder: Decoder,
    ) -> Result<Self, SchemeError> {
        check_shamir(parties, threshold, decoder)?;
        let code = Arc::new(Code::new(parties, threshold, threshold, decoder));
        Ok(Self { repair: Repair::new(&code), code })
    }

    /// Section 1.2.1. The products of shares lie on a polynomial of degree `2t-2`. Each of `2t-1`
    /// parties shares its point, and everyone interpolates those sharings at zero.
    ///
    /// A party that shares another point shifts the product, and the result is still a consistent
    /// sharing, so no later check can tell.
    async fn reshare(
        &self,
        ctx: &mut Context<'_>,
        left: &[Gf251],
        right: &[Gf251],
        committee: PartySet,
    ) -> Result<Vec<Gf251>, ProtocolError> {
        ctx.require_parties(self.parties())?;
        let len = triples::paired_len(left, right, 1)?;
        let resharers = (committee & ctx.everyone()).lowest(self.product_quorum());
        if resharers.len() < self.product_quorum() {
            return Err(ProtocolError::Input("the committee is too small to multiply"));
        }
        let weight = |party| polynomial::weight(resharers, party, Gf251::ZERO);

        ctx.advance();
        let mut product = vec![Gf251::ZERO; len];
        if resharers.contains(ctx.me()) {
            let mut point = vec![Gf251::ZERO; len];
            slice::add_products(&mut point, left, right);
            let shares = self.share(&point, &mut ctx.rng);
            for peer in ctx.peers().iter() {
                ctx.send(peer, Gf251::as_bytes(&shares[peer.index()]));
            }
            slice::add_scaled(&mut product, weight(ctx.me()), &shares[ctx.me().index()]);
        }
        for peer in (resharers & ctx.peers()).iter() {
            slice::add_scaled(&mut product, weight(peer), &ctx.receive_elements(peer, len).await?);
        }
        Ok(product)
    }
}

impl Scheme for Passive {
    fn parties(&self) -> usize {
        self.code.parties
    }

    fn threshold(&self) -> usize {
        self.code.threshold
    }

    fn quorum(&self) -> usize {
        self.code.quorum
    }

    fn product_quorum(&self) -> usize {
        self.code.proof()
    }

    fn withstands(&self) -> Vec<String> {
        let outages = on_outages(self.parties(), self.quorum());
        vec![
            on_collusion(self.threshold()),
            format!("{outages} Product evaluation takes {}.", self.product_quorum()),
            TRUSTS_SERVERS.into(),
        ]
    }

    fn share(&self, secrets: &[Gf251], rng: &mut Csprng) -> Vec<Vec<Gf251>> {
        self.code.share(secrets, rng)
    }

    fn reconstruct(&self, shares: &[Option<&[Gf251]>]) -> Result<Opened, OpenError> {
        self.code.reconstruct(shares)
    }

    fn deal_multiply(&self, _count: usize, _rng: &mut Csprng) -> Vec<Vec<u8>> {
        vec![Vec::new(); self.parties()]
    }

    fn multiply<'a>(
        &'a self,
        ctx: &'a mut Context<'_>,
        left: &'a [Gf251],
        right: &'a [Gf251],
        material: &'a [u8],
        committee: PartySet,
    ) -> Computing<'a> {
        Box::pin(async move {
            product::refuse_material(material)?;
            self.reshare(ctx, left, right, committee).await
        })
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

    fn repair(&self) -> Option<&Repair> {
        self.repair.as_ref()
    }
}
