//! The seeds that blind a repair, which a vault's owner deals with its shares.
//!
//! If whoever set the cluster up kept them, it could unblind the repair of a server whose key it
//! chose, and so have every cell. A server that lacks its seeds gets them from its peers, and checks
//! them against the deal's digest of those that each two servers have in common.

use blindwall_mpc::{Csprng, Gf251, Party, Repair};
use zeroize::Zeroizing;

use crate::Digest;

/// The field elements in one seed.
pub const SEED: usize = 32;

/// Each server's seeds, end to end.
pub fn deal(repair: &Repair, rng: &mut Csprng) -> Zeroizing<Vec<Vec<Gf251>>> {
    // They are stored among the shares, so each byte must be an element. That leaves over 254 bits.
    let elements = |seeds: &Vec<[u8; SEED]>| {
        seeds.iter().flatten().map(|&byte| Gf251::new(byte.into())).collect()
    };
    Zeroizing::new(Zeroizing::new(repair.deal_seeds(rng)).iter().map(elements).collect())
}

/// Those of `me`'s stored seeds that `other` holds too.
pub fn common(repair: &Repair, stored: &[u8], me: Party, other: Party) -> Zeroizing<Vec<u8>> {
    let seeds = stored.as_chunks::<SEED>().0;
    let common = repair.common_seeds(me, other).into_iter().filter_map(|index| seeds.get(index));
    Zeroizing::new(common.flatten().copied().collect())
}

/// The digest of what each two servers have in common, in the order of [`pair`].
pub fn digests(repair: &Repair, dealt: &[Vec<Gf251>]) -> Vec<Digest> {
    let pairs = Party::all(dealt.len())
        .flat_map(|high| Party::all(high.index()).map(move |low| (low, high)));
    pairs
        .map(|(low, high)| {
            Digest::of(&common(repair, Gf251::as_bytes(&dealt[low.index()]), low, high))
        })
        .collect()
}

/// Where the digest for two different servers is.
pub fn pair(a: Party, b: Party) -> usize {
    pairs(a.max(b).index()) + a.min(b).index()
}

/// How many digests this many servers need.
pub fn pairs(servers: usize) -> usize {
    servers * servers.saturating_sub(1) / 2
}
