//! The round trip that Algorithms 4 to 6 are made of: parties 1 and 2, the holders, show party 3
//! something uniformly random, and it deals them fresh shares of its answer.

use super::ring::Ring;
use crate::{Context, Csprng, Party, ProtocolError};

/// The rings of a round trip's question and answer.
#[derive(Clone, Copy)]
pub(super) struct Trip {
    pub(super) from: Ring,
    pub(super) to: Ring,
}

/// One of the two parties that hold additive shares, with the randomness that they have in common.
pub(super) struct Holder<'a, 'b> {
    pub(super) ctx: &'a mut Context<'b>,
    pub(super) common: Csprng,
}

impl<'a, 'b> Holder<'a, 'b> {
    /// Agrees on the common randomness, within the current step.
    pub(super) async fn meet(ctx: &'a mut Context<'b>) -> Result<Self, ProtocolError> {
        let common = match ctx.me() {
            Party::FIRST => ctx.send_seed(Party::SECOND),
            _ => ctx.receive_seed(Party::FIRST).await?,
        };
        Ok(Self { ctx, common })
    }

    /// This holder's share of the constant 1.
    pub(super) fn one(&self) -> u16 {
        (self.ctx.me() == Party::FIRST).into()
    }

    /// Moves shared bits to another ring. The helper sees each one flipped at random.
    pub(super) async fn convert(
        &mut self,
        trip: Trip,
        mut bits: Vec<u16>,
    ) -> Result<Vec<u16>, ProtocolError> {
        let flips = Ring::BITS.random(&mut self.common, bits.len());
        self.flip(trip.from, &mut bits, &flips);
        let mut bits = self.ask(trip, bits).await?;
        self.flip(trip.to, &mut bits, &flips);
        Ok(bits)
    }

    /// Opens values to the helper, and returns shares of its answers.
    ///
    /// The holders first add a sharing of zero. The helper dealt the shares that these derive from,
    /// so from the two halves, as opposed to their sum, it could work out the flips and the shift.
    pub(super) async fn ask(
        &mut self,
        trip: Trip,
        mut shares: Vec<u16>,
    ) -> Result<Vec<u16>, ProtocolError> {
        let blinding = trip.from.random(&mut self.common, shares.len());
        match self.ctx.me() {
            Party::FIRST => trip.from.add_all(&mut shares, &blinding),
            _ => trip.from.sub_all(&mut shares, &blinding),
        }
        self.ctx.advance();
        self.ctx.send(Party::THIRD, &trip.from.pack(&shares));
        self.ctx.advance();
        receive(self.ctx, Party::THIRD, trip.to, shares.len()).await
    }

    fn flip(&self, ring: Ring, bits: &mut [u16], flips: &[u16]) {
        let one = self.one();
        for (bit, &flip) in bits.iter_mut().zip(flips) {
            *bit = if flip == 1 { ring.sub(one, *bit) } else { *bit };
        }
    }
}

/// The other side of [`Holder::ask`], for `len` values. Parties after the third only keep step.
pub(super) async fn answer(
    ctx: &mut Context<'_>,
    trip: Trip,
    len: usize,
    reply: impl Fn(u16) -> u16,
) -> Result<(), ProtocolError> {
    ctx.advance();
    if ctx.me() != Party::THIRD {
        ctx.advance();
        return Ok(());
    }
    let first = trip.to.random(&mut ctx.rng, len);
    let mut values = receive(ctx, Party::FIRST, trip.from, len).await?;
    trip.from.add_all(&mut values, &receive(ctx, Party::SECOND, trip.from, len).await?);
    values.iter_mut().for_each(|value| *value = reply(*value));
    trip.to.sub_all(&mut values, &first);

    ctx.advance();
    ctx.send(Party::FIRST, &trip.to.pack(&first));
    ctx.send(Party::SECOND, &trip.to.pack(&values));
    Ok(())
}

pub(super) async fn receive(
    ctx: &mut Context<'_>,
    from: Party,
    ring: Ring,
    len: usize,
) -> Result<Vec<u16>, ProtocolError> {
    ctx.receive(from, |payload| ring.unpack(payload, len)).await
}
