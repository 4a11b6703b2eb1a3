//! Evaluating and interpolating polynomials at the parties' points.

use zeroize::Zeroizing;

use crate::{Csprng, Fp, Gf251, Party, PartySet, slice};

/// One weight for each member of a basis, lowest first, padded with zeros.
pub(crate) type Weights<const P: u8> = [Fp<P>; Party::MAX];

/// Shamir's sharing: hides each secret as the constant term of a random polynomial.
pub(crate) fn share(
    secrets: &[Gf251],
    parties: usize,
    threshold: usize,
    rng: &mut Csprng,
) -> Vec<Vec<Gf251>> {
    let coefficients: Vec<_> =
        (1..threshold).map(|_| Zeroizing::new(Gf251::random(rng, secrets.len()))).collect();
    Party::all(parties).map(|party| evaluate(secrets, &coefficients, party.point())).collect()
}

/// Evaluates a batch of polynomials at `x`. `higher[k]` holds their coefficients of `x^(k+1)`.
pub(crate) fn evaluate<const P: u8>(
    constants: &[Fp<P>],
    higher: &[impl AsRef<[Fp<P>]>],
    x: Fp<P>,
) -> Vec<Fp<P>> {
    let mut values = constants.to_vec();
    let mut power = Fp::ONE;
    for coefficients in higher {
        power *= x;
        slice::add_scaled(&mut values, power, coefficients.as_ref());
    }
    values
}

/// Lagrange's weights: `f(x)` is the weighted sum of `f` at `basis`, if `f`'s degree is below its size.
pub(crate) fn weights<const P: u8>(basis: PartySet, x: Fp<P>) -> Weights<P> {
    let mut weights = [Fp::ZERO; Party::MAX];
    for (slot, party) in weights.iter_mut().zip(basis.iter()) {
        *slot = weight(basis, party, x);
    }
    weights
}

/// The one of [`weights`] that belongs to `party`.
pub(crate) fn weight<const P: u8>(basis: PartySet, party: Party, x: Fp<P>) -> Fp<P> {
    let others = basis - party.into();
    vanishing(others, x) * vanishing(others, party.point()).inverse()
}

/// The value at `x` of the monic polynomial that is zero exactly at `roots`.
pub(crate) fn vanishing<const P: u8>(roots: PartySet, x: Fp<P>) -> Fp<P> {
    roots.iter().map(|root| x - root.point()).product()
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn row<const P: u8>(values: [u64; 5]) -> Vec<Fp<P>> {
        values.map(Fp::new).to_vec()
    }

    /// The five shares of a polynomial, given from its constant term up.
    pub(crate) fn shares<const P: u8>(coefficients: &[u64]) -> Vec<Fp<P>> {
        let terms: Vec<_> = coefficients.iter().map(|&term| [Fp::new(term)]).collect();
        Party::all(5).flat_map(|party| evaluate(&terms[0], &terms[1..], party.point())).collect()
    }

    fn secret_of_first_three(shares: &[Gf251]) -> u8 {
        slice::combine(&weights(PartySet::all(3), Fp::ZERO), shares.chunks(1), 1)[0].value()
    }

    #[test]
    fn tables_a1_and_a2_share_and_add() {
        let (mut a, b) = (shares(&[18, 88, 113]), shares(&[54, 148, 167]));
        assert_eq!(a, row([219, 144, 44, 170, 20]));
        assert_eq!(b, row([118, 14, 244, 55, 200]));
        assert_eq!(secret_of_first_three(&a), 18);
        slice::add(&mut a, &b);
        assert_eq!(a, row([86, 158, 37, 225, 220]));
        assert_eq!(secret_of_first_three(&a), 72);
    }

    #[test]
    fn tables_a3_and_a4_multiply_by_resharing() {
        let mut points = row::<251>([0; 5]);
        slice::add_products(&mut points, &shares(&[18, 88, 113]), &row([250, 26, 85, 176, 48]));
        assert_eq!(points, row([32, 230, 226, 51, 207]));

        let drawn = [[75, 140], [185, 114], [96, 56], [134, 183], [170, 233]];
        let reshare = |(point, [x, xx]): (&Gf251, [u64; 2])| shares(&[point.value().into(), x, xx]);
        let reshared: Vec<_> = points.iter().zip(drawn).map(reshare).collect();
        let table = [
            [247, 240, 11, 62, 142],
            [27, 52, 54, 33, 240],
            [127, 140, 14, 0, 98],
            [117, 47, 92, 1, 25],
            [108, 224, 53, 97, 105],
        ];
        assert_eq!(reshared, table.map(row));

        let weights = weights(PartySet::all(5), Fp::ZERO);
        let product = slice::combine(&weights, reshared.iter().map(Vec::as_slice), 5);
        assert_eq!(product, row([1, 61, 1, 72, 23]));
        assert_eq!(secret_of_first_three(&product), 72);
    }

    #[test]
    fn table_2_2_lists_the_weights_and_their_inverses() {
        let weights = &weights::<101>(PartySet::all(5), Fp::ZERO)[..5];
        assert_eq!(weights, row([5, 91, 10, 96, 1]));
        let inverses: Vec<_> = weights.iter().map(|weight| weight.inverse()).collect();
        assert_eq!(inverses, row([81, 10, 91, 20, 1]));
    }
}
