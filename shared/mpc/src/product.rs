//! Products of many factors, as a tree (Algorithm 10).

use crate::triples::Triples;
use crate::{Context, Csprng, Gf251, Opened, Party, PartySet, ProtocolError, Scheme, slice};

/// The product under a scheme that multiplies with dealt triples.
pub(crate) async fn with_triples<S: Scheme + ?Sized>(
    scheme: &S,
    ctx: &mut Context<'_>,
    shares: &[Gf251],
    factors: usize,
    material: &[u8],
) -> Result<Vec<Gf251>, ProtocolError> {
    let mut tree = Tree::new(shares, factors, scheme.lanes())?;
    let mut triples = Triples::new(material, shares.len() - tree.row)?;
    while let Some((left, right)) = tree.halves() {
        let products = triples.multiply(scheme, ctx, left, right).await?;
        tree.replace_halves(products);
    }
    if let Some(opening) = &triples.first {
        hide_from_dealer(scheme, ctx.me(), opening, &mut tree.rows);
    }
    Ok(tree.rows)
}

/// The product under a scheme whose multiplication needs no dealer and refreshes its own output.
pub(crate) async fn without_dealer(
    scheme: &dyn Scheme,
    ctx: &mut Context<'_>,
    shares: &[Gf251],
    factors: usize,
    material: &[u8],
    committee: PartySet,
) -> Result<Vec<Gf251>, ProtocolError> {
    refuse_material(material)?;
    let mut tree = Tree::new(shares, factors, scheme.lanes())?;
    while let Some((left, right)) = tree.halves() {
        let products = scheme.multiply(ctx, left, right, &[], committee).await?;
        tree.replace_halves(products);
    }
    Ok(tree.rows)
}

/// Material for a scheme that takes none means that the dealer has another scheme in mind.
pub(crate) fn refuse_material(material: &[u8]) -> Result<(), ProtocolError> {
    if material.is_empty() { Ok(()) } else { Err(ProtocolError::Material) }
}

/// Adds a sharing of zero that the parties all know and the dealer does not.
///
/// The dealer knows every share of the triples, so the bare result's shares would give it equations
/// in the last two factors. The seed is a hash of party 1's shares in the first opening: all honest
/// parties agree on those, and they depend on the inputs' random coefficients, which the dealer of
/// the triples has never seen. That takes no round, and gives a liar no say.
fn hide_from_dealer<S: Scheme + ?Sized>(
    scheme: &S,
    me: Party,
    opening: &Opened,
    products: &mut [Gf251],
) {
    let common = opening.basis.shares_of(Party::FIRST);
    let seed = blake3::derive_key("blindwall product refresh v1", Gf251::as_bytes(&common));
    let zeros = vec![Gf251::ZERO; products.len() / scheme.lanes()];
    slice::add(products, &scheme.share(&zeros, &mut Csprng::from_seed(seed))[me.index()]);
}

/// The factors that remain. Row `k` holds the `k`th of every product, so a round is two slices.
struct Tree {
    rows: Vec<Gf251>,
    row: usize,
    factors: usize,
}

impl Tree {
    fn new(shares: &[Gf251], factors: usize, lanes: usize) -> Result<Self, ProtocolError> {
        let run = factors.saturating_mul(lanes);
        if run == 0 || !shares.len().is_multiple_of(run) {
            return Err(ProtocolError::Input("the shares do not divide into whole products"));
        }
        let row = shares.len() / factors;
        let mut rows = vec![Gf251::ZERO; shares.len()];
        for offset in 0..run.min(shares.len()) {
            let start = offset / lanes * row + offset % lanes;
            let targets = rows[start..].chunks_mut(lanes);
            targets.zip(shares.chunks_exact(run)).for_each(|(to, from)| to[0] = from[offset]);
        }
        Ok(Self { rows, row, factors })
    }

    /// The operands of the next round, until one row is left.
    fn halves(&self) -> Option<(&[Gf251], &[Gf251])> {
        let half = self.factors / 2 * self.row;
        (half > 0).then(|| self.rows[..2 * half].split_at(half))
    }

    /// An odd row out waits for a later round.
    fn replace_halves(&mut self, mut products: Vec<Gf251>) {
        products.extend_from_slice(&self.rows[2 * products.len()..]);
        self.rows = products;
        self.factors = self.factors.div_ceil(2);
    }
}
