//! Rebuilding one party's shares from its peers, so that it learns nothing else.

use std::sync::Arc;

use zeroize::Zeroizing;

use crate::opened::Replies;
use crate::reed_solomon::Code;
use crate::{Csprng, Gf251, OpenError, Opened, Party, PartySet, ProtocolError, polynomial, slice};

/// Blinded repair of Shamir shares.
///
/// Each set `A` of `t-1` parties has a seed, held by everyone outside it. To help party `j`, a peer
/// at point `x` adds to its share, for every `A` that contains `j`,
///
/// ```text
/// PRF(seed of A, j, label) * product over a in A of (x - a)
/// ```
///
/// That is a polynomial of degree `t-1`, zero at `j`, so the blinded shares still meet at `j`'s own.
/// Any `t-1` parties that include `j` lack one seed, whose term hides the secret from them. No peer
/// chooses anything, so a lie is off the polynomial and is corrected like any other.
pub struct Repair {
    code: Arc<Code>,
    sets: Vec<PartySet>,
}

impl Repair {
    /// Repair is possible when the peers alone make a quorum.
    pub(crate) fn new(code: &Arc<Code>) -> Option<Self> {
        (code.parties > code.quorum).then(|| Self {
            code: Arc::clone(code),
            sets: PartySet::all(code.parties).subsets(code.threshold - 1).collect(),
        })
    }

    /// Draws the seeds, and gives each party its own. They serve for any number of repairs.
    pub fn deal_seeds(&self, rng: &mut Csprng) -> Vec<Vec<[u8; 32]>> {
        let mut dealt = vec![Vec::new(); self.code.parties];
        dealt.iter_mut().for_each(|seeds| seeds.reserve_exact(self.seed_count()));
        for &set in &self.sets {
            let seed = rng.draw_seed();
            for holder in (PartySet::all(self.code.parties) - set).iter() {
                dealt[holder.index()].push(*seed);
            }
        }
        dealt
    }

    /// How many seeds each party holds.
    pub fn seed_count(&self) -> usize {
        self.sets_without(Party::FIRST).count()
    }

    /// Where, among `me`'s seeds, those are that `other` holds too. Both list them in the same
    /// order, so a party that has lost its seeds can be given them by its peers.
    pub fn common_seeds(&self, me: Party, other: Party) -> Vec<usize> {
        let sets = self.sets_without(me).enumerate();
        sets.filter(|(_, set)| !set.contains(other)).map(|(index, _)| index).collect()
    }

    /// Blinds `me`'s shares for `target`. After an error they are unblinded: do not send them.
    ///
    /// All peers must use the same `label`, and never use it for other shares: one blinding on two
    /// different chunks would show `target` their difference.
    pub fn blind(
        &self,
        me: Party,
        seeds: &[[u8; 32]],
        target: Party,
        label: &[u8],
        shares: &mut [Gf251],
    ) -> Result<(), ProtocolError> {
        if me == target || me.max(target).index() >= self.code.parties {
            return Err(ProtocolError::Input("repair needs two different servers of the cluster"));
        }
        if seeds.len() != self.seed_count() {
            return Err(ProtocolError::Material);
        }
        for (set, seed) in self.sets_without(me).zip(seeds).filter(|(set, _)| set.contains(target))
        {
            let key =
                blake3::Hasher::new_keyed(seed).update(&[target.id()]).update(label).finalize();
            let mut stream = Csprng::from_seed(key.into());
            let blinding = Zeroizing::new(Gf251::random(&mut stream, shares.len()));
            slice::add_scaled(shares, polynomial::vanishing(set, me.point()), &blinding);
        }
        Ok(())
    }

    /// Finds `me`'s shares, as [`Opened::values`], from its peers' blinded ones, indexed by party.
    pub fn rebuild(&self, me: Party, replies: &[Option<&[Gf251]>]) -> Result<Opened, OpenError> {
        if me.index() >= self.code.parties {
            return Err(OpenError::Inconsistent);
        }
        let peers = PartySet::all(self.code.parties) - me.into();
        self.code.interpolate(&Replies::new(replies, peers, self.code.quorum)?, me.id())
    }

    fn sets_without(&self, holder: Party) -> impl Iterator<Item = PartySet> {
        self.sets.iter().copied().filter(move |set| !set.contains(holder))
    }
}
