//! Turning shared counts into shared bits, for patches.
//!
//! The dealer shares a uniform mask `r`, and the bits of the integers `r` and `r + 1`. The parties
//! open `c = count + r`, which is uniform too. The count is zero exactly when `c = r`, so
//!
//! ```text
//! [count >= 1] = 1 - [c >= r] + [c >= r + 1]
//! ```

use rand::Rng;
use zeroize::Zeroizing;

use crate::compare::{self, Width};
use crate::triples::{self, Triples};
use crate::{Context, Csprng, Gf251, Party, ProtocolError, Scheme, slice};

const BITS: usize = Width::BYTE.bits();
/// For each count: the mask, a zero, and two numbers' bits.
const MASKS: usize = 2 + 2 * BITS;
const TRIPLES: usize = 2 * compare::prefix_multiplications(Width::BYTE);

/// Shared values dealt for each count under Algorithm 7.
pub(crate) const CHECKED_MATERIAL: usize = MASKS + 3 * TRIPLES;
/// Bytes dealt for each count under Algorithm 6: the mask, and two numbers.
pub(crate) const HELPED_MATERIAL: usize = 3;

pub(crate) fn deal_checked<S: Scheme + ?Sized>(
    scheme: &S,
    count: usize,
    rng: &mut Csprng,
) -> Vec<Vec<u8>> {
    let masks = Zeroizing::new(Gf251::random(rng, count));
    let bits = Zeroizing::new(Width::BYTE.decompose(&bounds(&masks)));
    let extra = Zeroizing::new([&masks[..], &vec![Gf251::ZERO; count], &bits].concat());
    triples::deal(scheme, &extra, count * TRIPLES, rng)
}

/// The test by Algorithm 7, which resists a liar as well as the scheme's opening does.
pub(crate) async fn checked<S: Scheme + ?Sized>(
    scheme: &S,
    ctx: &mut Context<'_>,
    counts: &[Gf251],
    material: &[u8],
) -> Result<Vec<Gf251>, ProtocolError> {
    let len = triples::paired_len(counts, counts, scheme.lanes())?;
    let (extra, rest) = material.split_at_checked(len * MASKS).ok_or(ProtocolError::Material)?;
    let mut triples = Triples::new(rest, len * TRIPLES)?;
    let (masks, rest) = Gf251::from_bytes(extra).ok_or(ProtocolError::Material)?.split_at(len);
    let (zeros, bound_bits) = rest.split_at(len);

    let opened = open_masked(scheme, ctx, counts, masks).await?;
    let at_least =
        compare::public_with_shared(scheme, ctx, Width::BYTE, &opened, bound_bits, &mut triples)
            .await?;
    let mut bits = from_comparisons(&scheme.one(ctx.me()), &at_least);
    slice::add(&mut bits, zeros);
    Ok(bits)
}

pub(crate) fn deal_helped(scheme: &dyn Scheme, count: usize, rng: &mut Csprng) -> Vec<Vec<u8>> {
    let masks = Zeroizing::new(Gf251::random(rng, count));
    let mask_shares = scheme.share(&masks, rng);
    let mut rest = Zeroizing::new(bounds(&masks).iter().map(|&n| n as u8).collect::<Vec<_>>());
    let deal = |(party, mask_shares): (Party, Vec<Gf251>)| {
        let mut bound_shares = rest.clone();
        if party.index() + 1 < scheme.parties() {
            rng.fill_bytes(&mut bound_shares);
            rest.iter_mut().zip(bound_shares.iter()).for_each(|(rest, share)| *rest ^= share);
        }
        [Gf251::as_bytes(&Zeroizing::new(mask_shares)), &bound_shares].concat()
    };
    Party::all(scheme.parties()).zip(mask_shares).map(deal).collect()
}

/// The test by Algorithm 6, for additive shares. The bounds are shared by exclusive or.
pub(crate) async fn helped(
    scheme: &dyn Scheme,
    ctx: &mut Context<'_>,
    counts: &[Gf251],
    material: &[u8],
) -> Result<Vec<Gf251>, ProtocolError> {
    if material.len() != counts.len() * HELPED_MATERIAL {
        return Err(ProtocolError::Material);
    }
    let (masks, bounds) = material.split_at(counts.len());
    let masks = Gf251::from_bytes(masks).ok_or(ProtocolError::Material)?;
    let bounds = Zeroizing::new(bounds.iter().map(|&share| share.into()).collect::<Vec<u128>>());

    let mut opened = open_masked(scheme, ctx, counts, masks).await?;
    if ctx.me() != Party::FIRST {
        opened.fill(0);
    }
    let at_least = compare::shared(ctx, Width::BYTE, &opened, &bounds).await?;
    Ok(from_comparisons(&scheme.one(ctx.me()), &at_least))
}

/// Every `r`, then every `r + 1`.
fn bounds(masks: &[Gf251]) -> Zeroizing<Vec<u128>> {
    let plus = |offset| masks.iter().map(move |mask| u128::from(mask.value()) + offset);
    Zeroizing::new(plus(0).chain(plus(1)).collect())
}

/// Opens every `c`, and lists them twice to face the [`bounds`].
async fn open_masked<S: Scheme + ?Sized>(
    scheme: &S,
    ctx: &mut Context<'_>,
    counts: &[Gf251],
    masks: &[Gf251],
) -> Result<Vec<u128>, ProtocolError> {
    let mut masked = counts.to_vec();
    slice::add(&mut masked, masks);
    let opened = scheme.open(ctx, &masked).await?;
    Ok(opened.iter().chain(&opened).map(|c| c.value().into()).collect())
}

fn from_comparisons(one: &[Gf251], at_least: &[Gf251]) -> Vec<Gf251> {
    let (at_least_mask, above_mask) = at_least.split_at(at_least.len() / 2);
    let mut bits = one.repeat(above_mask.len() / one.len());
    slice::sub(&mut bits, at_least_mask);
    slice::add(&mut bits, above_mask);
    bits
}
