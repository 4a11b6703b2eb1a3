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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Decoder, SchemeKind, World, scheme};

    /// Runs `mark_difference` among three parties, and opens one `v` for each pair.
    fn marks(width: Width, a: &[u128], b: &[u128]) -> Vec<Vec<u8>> {
        let shamir = scheme(SchemeKind::Shamir, 3, 2, Decoder::default()).unwrap();
        let mut rng = Csprng::from_seed([7; 32]);
        let both: Vec<_> = a.iter().zip(b).map(|(a, b)| a & b).collect();
        let inputs = [a, b, &both].map(|numbers| shamir.share(&width.decompose(numbers), &mut rng));
        let count = a.len() * prefix_multiplications(width);
        let material = shamir.deal_multiply(count, &mut rng);
        let run = World::new(3, 7).run(async |ctx| {
            let me = ctx.me().index();
            let mut triples = Triples::new(&material[me], count).unwrap();
            let mine = inputs.each_ref().map(|shares| &shares[me][..]);
            let marks = mark_difference(&*shamir, ctx, width, mine, &mut triples).await.unwrap();
            shamir.open(ctx, &marks).await.unwrap()
        });
        let opened = Gf251::as_bytes(&run.outputs[0]);
        (0..a.len()).map(|pair| opened[pair..].iter().step_by(a.len()).copied().collect()).collect()
    }

    fn bits(width: Width, number: u128, appended: u8) -> Vec<u8> {
        [Gf251::as_bytes(&width.decompose(&[number])), &[appended]].concat()
    }

    /// The columns of the matrix `E`, which step 3 as printed multiplies out.
    fn columns(e: &[u8]) -> Vec<Vec<u8>> {
        (0..e.len()).map(|i| e[..i].iter().map(|higher| higher ^ e[i]).collect()).collect()
    }

    fn printed(e: &[u8]) -> Vec<u8> {
        let mut v: Vec<u8> = columns(e).iter().map(|column| column.iter().product()).collect();
        v[0] = e[0];
        v
    }

    /// Twice the result of step 4.
    fn doubled_result(a: &[u8], v: &[u8]) -> i32 {
        1 + a.iter().zip(v).map(|(&a, &v)| i32::from(a) - i32::from(a ^ v)).sum::<i32>()
    }

    #[test]
    fn example_b2() {
        let width = Width::new(5).unwrap();
        let e = bits(width, 15 ^ 13, 1);
        let matrix: [&[u8]; 6] = [&[], &[0], &[0, 0], &[1, 1, 1], &[0, 0, 0, 1], &[1, 1, 1, 0, 1]];
        assert_eq!(columns(&e), matrix);
        let v = &marks(width, &[15], &[13])[0];
        assert_eq!(v, &[0, 0, 0, 1, 0, 0]);
        assert_eq!(doubled_result(&bits(width, 15, 1), v), 2);
    }

    /// As printed, step 3 leaves `e[i]` out of column `i`.
    #[test]
    fn marks_are_the_corrected_matrix_products_and_the_printed_ones_are_wrong() {
        let width = Width::BYTE;
        let xors: Vec<u128> = (0..256).collect();
        let marks = marks(width, &[0; 256], &xors);
        let mut wrong = Vec::new();
        for (a, b) in (0..256).flat_map(|a| (0..256).map(move |b| (a, b))) {
            let (e, v) = (bits(width, a ^ b, 1), &marks[(a ^ b) as usize]);
            let printed = printed(&e);
            assert!(printed.iter().zip(&e).map(|(column, e)| column * e).eq(v.iter().copied()));
            let is_right = |v| doubled_result(&bits(width, a, 1), v) == 2 * i32::from(a >= b);
            assert!(is_right(v));
            if !is_right(&printed) {
                wrong.push((a, b));
            }
        }
        assert_eq!((wrong.len(), wrong[0]), (32_512, (0, 128)));
    }
}
