//! From the results of probes to the verdicts of addresses.

use blindwall_mpc::{Gf251, slice};
use zeroize::Zeroizing;

/// Takes the client's one-time mask off the values that the servers gave. Without agreement the
/// mask is empty, and they are the results already.
pub(crate) fn unmask(values: &[Gf251], mask: &[Gf251]) -> Zeroizing<Vec<Gf251>> {
    let mut results = Zeroizing::new(values.to_vec());
    if !mask.is_empty() {
        slice::sub(&mut results, mask);
    }
    results
}

/// Whether each address is listed, which it is when any of its probes has the result `listed`.
/// `probes` says how many of the results belong to each address in turn.
pub(crate) fn verdicts(
    mut results: &[Gf251],
    listed: Gf251,
    probes: impl Iterator<Item = usize>,
) -> Vec<bool> {
    probes
        .map(|count| results.split_off(..count).is_some_and(|own| own.contains(&listed)))
        .collect()
}
