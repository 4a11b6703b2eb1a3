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
