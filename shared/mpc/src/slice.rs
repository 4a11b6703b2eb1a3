//! Element-wise arithmetic on slices, using the widest vectors that the processor has.
//!
//! Every function panics if its slices differ in length.

use crate::Fp;
use crate::machine::vectorised;

/// `target[i] += terms[i]`.
pub fn add<const P: u8>(target: &mut [Fp<P>], terms: &[Fp<P>]) {
    update(target, terms, |value, term| value + term);
}

/// `target[i] -= terms[i]`.
pub fn sub<const P: u8>(target: &mut [Fp<P>], terms: &[Fp<P>]) {
    update(target, terms, |value, term| value - term);
}

/// `target[i] += weight * terms[i]`.
pub(crate) fn add_scaled<const P: u8>(target: &mut [Fp<P>], weight: Fp<P>, terms: &[Fp<P>]) {
    update(target, terms, move |value, term| value.add_product(weight, term));
}

/// `target[i] += left[i] * right[i]`.
pub fn add_products<const P: u8>(target: &mut [Fp<P>], left: &[Fp<P>], right: &[Fp<P>]) {
    assert!(target.len() == left.len() && left.len() == right.len(), "slices differ in length");
    vectorised(
        #[inline(always)]
        || {
            for ((value, &left), &right) in target.iter_mut().zip(left).zip(right) {
                *value = value.add_product(left, right);
            }
        },
    );
}

/// The sum of `weights[k] * rows[k]`, for rows of `len` elements.
pub(crate) fn combine<'a, const P: u8>(
    weights: &[Fp<P>],
    rows: impl IntoIterator<Item = &'a [Fp<P>]>,
    len: usize,
) -> Vec<Fp<P>> {
    let mut sum = vec![Fp::ZERO; len];
    for (&weight, row) in weights.iter().zip(rows) {
        add_scaled(&mut sum, weight, row);
    }
    sum
}

/// Repeats each public value once for each lane of a share.
pub(crate) fn spread<const P: u8>(values: Vec<Fp<P>>, lanes: usize) -> Vec<Fp<P>> {
    if lanes == 1 {
        return values;
    }
    let mut spread = vec![Fp::ZERO; values.len() * lanes];
    for lane in 0..lanes {
        spread.chunks_exact_mut(lanes).zip(&values).for_each(|(share, &value)| share[lane] = value);
    }
    spread
}

#[inline(always)]
fn update<const P: u8>(
    target: &mut [Fp<P>],
    terms: &[Fp<P>],
    operation: impl Fn(Fp<P>, Fp<P>) -> Fp<P>,
) {
    assert_eq!(target.len(), terms.len(), "slices differ in length");
    vectorised(
        #[inline(always)]
        move || {
            for (value, &term) in target.iter_mut().zip(terms) {
                *value = operation(*value, term);
            }
        },
    );
}
