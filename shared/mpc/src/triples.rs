//! Beaver's multiplication, with triples from a trusted dealer.

use zeroize::Zeroizing;

use crate::{Context, Csprng, Gf251, Opened, ProtocolError, Scheme, slice};

/// Shares `extra`, followed by `count` triples: all the `a`, all the `b`, then all the `a * b`.
pub(crate) fn deal<S: Scheme + ?Sized>(
    scheme: &S,
    extra: &[Gf251],
    count: usize,
    rng: &mut Csprng,
) -> Vec<Vec<u8>> {
    let masks = Zeroizing::new(Gf251::random(rng, 2 * count));
    let mut secrets = Zeroizing::new([extra, &masks, &vec![Gf251::ZERO; count]].concat());
    let (a, b) = masks.split_at(count);
    slice::add_products(&mut secrets[extra.len() + 2 * count..], a, b);
    let into_bytes = |shares: Vec<Gf251>| shares.into_iter().map(Gf251::value).collect();
    scheme.share(&secrets, rng).into_iter().map(into_bytes).collect()
}

/// One party's shares of the triples that it has not used yet.
pub(crate) struct Triples<'a> {
    a: &'a [Gf251],
    b: &'a [Gf251],
    c: &'a [Gf251],
    /// The first opening made with these triples.
    pub(crate) first: Option<Opened>,
}

impl<'a> Triples<'a> {
    /// Reads material that must suffice for exactly `len` elements of products.
    pub(crate) fn new(material: &'a [u8], len: usize) -> Result<Self, ProtocolError> {
        let elements = Gf251::from_bytes(material).filter(|elements| elements.len() == 3 * len);
        let (a, rest) = elements.ok_or(ProtocolError::Material)?.split_at(len);
        let (b, c) = rest.split_at(len);
        Ok(Self { a, b, c, first: None })
    }

    /// Opens `d = x - a` and `e = y - b`; then `x y = c + d y + e a` is linear in the shares.
    ///
    /// A party's only say is in the opening, so a liar can do no more here than there.
    pub(crate) async fn multiply<S: Scheme + ?Sized>(
        &mut self,
        scheme: &S,
        ctx: &mut Context<'_>,
        x: &[Gf251],
        y: &[Gf251],
    ) -> Result<Vec<Gf251>, ProtocolError> {
        let len = paired_len(x, y, scheme.lanes())?;
        let take = |rest: &mut &'a [Gf251]| rest.split_off(..len).ok_or(ProtocolError::Material);
        let (a, b, c) = (take(&mut self.a)?, take(&mut self.b)?, take(&mut self.c)?);

        let mut masked = [x, y].concat();
        slice::sub(&mut masked[..len], a);
        slice::sub(&mut masked[len..], b);
        let mut opened = scheme.reveal(ctx, &masked).await?;
        let values = slice::spread(std::mem::take(&mut opened.values), scheme.lanes());
        self.first.get_or_insert(opened);

        let (d, e) = values.split_at(len);
        let mut product = c.to_vec();
        slice::add_products(&mut product, d, y);
        slice::add_products(&mut product, e, a);
        Ok(product)
    }
}

/// The common length of two vectors of whole shares.
pub(crate) fn paired_len(x: &[Gf251], y: &[Gf251], lanes: usize) -> Result<usize, ProtocolError> {
    if x.len() == y.len() && x.len().is_multiple_of(lanes) {
        Ok(x.len())
    } else {
        Err(ProtocolError::Input("the operands are not whole shares of equally many values"))
    }
}
