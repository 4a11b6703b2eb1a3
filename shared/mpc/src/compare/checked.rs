//! Comparison from multiplications alone (Algorithm 7), so that it is as safe as they are.
//!
//! With `e = a xor b`, the highest difference is marked by
//!
//! ```text
//! v[i] = e[i] * product over k > i of (e[k] xor e[i])
//! ```
//!
//! The factors after the first matter only when `e[i]` is 1, and then each is `1 - e[k]`. So with
//! `same[i]` the product of `1 - e[k]` over `k >= i`, `v[i] = same[i+1] - same[i]`, and one prefix
//! product gives every column of the thesis's matrix. As `v` holds a single 1, its closing count of
//! ones, `(sum(a) - sum(a xor v) + 1) / 2`, is the sum of `a[i] v[i]`.
//!
//! Vectors here hold one row for each bit position, highest first.

use super::Width;
use crate::triples::{self, Triples};
use crate::{Context, Csprng, Gf251, ProtocolError, Scheme, slice};

/// Deals each party's material for `count` comparisons by [`checked`].
pub fn deal_checked(
    scheme: &dyn Scheme,
    width: Width,
    count: usize,
    rng: &mut Csprng,
) -> Vec<Vec<u8>> {
    triples::deal(scheme, &[], count * multiplications(width), rng)
}

/// Compares numbers whose bits, laid out by [`Width::decompose`], are shared under `scheme`.
///
/// It takes `2 + ceil(log2 width)` rounds, and returns shares under the same scheme.
pub async fn checked(
    scheme: &dyn Scheme,
    ctx: &mut Context<'_>,
    width: Width,
    a: &[Gf251],
    b: &[Gf251],
    material: &[u8],
) -> Result<Vec<Gf251>, ProtocolError> {
    let row = triples::paired_len(a, b, width.bits() * scheme.lanes())? / width.bits();
    let mut triples = Triples::new(material, row * multiplications(width))?;

    let both = triples.multiply(scheme, ctx, a, b).await?;
    let marks = mark_difference(scheme, ctx, width, [a, b, &both], &mut triples).await?;
    let (differences, equal) = marks.split_at(a.len());
    let wins = triples.multiply(scheme, ctx, a, differences).await?;
    Ok(add_rows(equal, &wins))
}

/// The same with `a` public, which makes the first and last rounds local.
pub(crate) async fn public_with_shared<S: Scheme + ?Sized>(
    scheme: &S,
    ctx: &mut Context<'_>,
    width: Width,
    a: &[u128],
    b: &[Gf251],
    triples: &mut Triples<'_>,
) -> Result<Vec<Gf251>, ProtocolError> {
    let a = slice::spread(width.decompose(a), scheme.lanes());
    let times_a = |shares: &[Gf251]| {
        let mut products = vec![Gf251::ZERO; a.len()];
        slice::add_products(&mut products, &a, shares);
        products
    };
    let a_shares = times_a(&scheme.one(ctx.me()).repeat(a.len() / scheme.lanes()));

    let marks = mark_difference(scheme, ctx, width, [&a_shares, b, &times_a(b)], triples).await?;
    let (differences, equal) = marks.split_at(a.len());
    Ok(add_rows(equal, &times_a(differences)))
}

/// Computes `v` from shares of `a`, `b` and their bitwise product. Its extra last row belongs to the
/// bit appended to make `2a + 1` and `2b`, and is 1 when the numbers are equal.
async fn mark_difference<S: Scheme + ?Sized>(
    scheme: &S,
    ctx: &mut Context<'_>,
    width: Width,
    [a, b, both]: [&[Gf251]; 3],
    triples: &mut Triples<'_>,
) -> Result<Vec<Gf251>, ProtocolError> {
    let row = a.len() / width.bits();
    let ones = scheme.one(ctx.me()).repeat(row / scheme.lanes());
    let mut same = ones.repeat(width.bits());
    slice::sub(&mut same, a);
    slice::sub(&mut same, b);
    slice::add_scaled(&mut same, Gf251::new(2), both);

    // Sklansky's prefix product: in each block of twice `span` rows, the second half takes in the
    // last row of the first.
    let span_of = |index: usize| index * row..(index + 1) * row;
    for span in (0..).map(|round| 1 << round).take_while(|&span| span < width.bits()) {
        let targets: Vec<usize> = (0..width.bits()).filter(|index| index & span != 0).collect();
        let (mut left, mut right) = (Vec::new(), Vec::new());
        for &index in &targets {
            left.extend_from_slice(&same[span_of(index)]);
            right.extend_from_slice(&same[span_of(index / span * span - 1)]);
        }
        let products = triples.multiply(scheme, ctx, &left, &right).await?;
        for (position, &index) in targets.iter().enumerate() {
            same[span_of(index)].copy_from_slice(&products[span_of(position)]);
        }
    }

    let mut marks = [&ones[..], &same].concat();
    slice::sub(&mut marks[..same.len()], &same);
    Ok(marks)
}

fn add_rows(first: &[Gf251], rows: &[Gf251]) -> Vec<Gf251> {
    let mut sum = first.to_vec();
    rows.chunks(first.len().max(1)).for_each(|row| slice::add(&mut sum, row));
    sum
}

const fn multiplications(width: Width) -> usize {
    2 * width.bits() + prefix_multiplications(width)
}

/// In the prefix product, a row is multiplied once for each 1 in its index.
pub(crate) const fn prefix_multiplications(width: Width) -> usize {
    let (mut index, mut total) = (0, 0);
    while index < width.bits() {
        total += index.count_ones() as usize;
        index += 1;
    }
    total
}
