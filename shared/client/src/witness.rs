//! Which servers have announced which versions of a part, until enough of them agree on one.

use std::collections::BTreeMap;
use std::marker::PhantomData;

use blindwall_mpc::{Party, PartySet};
use blindwall_protocol::certified::{Certified, Part};
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::{Digest, Version};

/// The most versions that wait for one server's word to be seconded.
const MAX_WAITING: usize = 256;

type Words = BTreeMap<(Version, Digest), PartySet>;

/// Versions whose proofs are genuine, but that too few servers have announced so far.
pub(crate) struct Witnessed<T> {
    later: Words,
    /// Some once a server was retired since the current version was taken. Retired servers could
    /// have forged that, so a quorum of the present ones may then overrule it with an earlier one.
    earlier: Option<Words>,
    part: PhantomData<T>,
}

impl<T> Default for Witnessed<T> {
    fn default() -> Self {
        Self { later: Words::new(), earlier: None, part: PhantomData }
    }
}

impl<T: Part> Witnessed<T> {
    /// Whether some server has announced this, so that its proof has been checked.
    pub fn knows(&self, part: &T) -> bool {
        !self.later.is_empty() && self.later.contains_key(&(part.version(), part.digest()))
    }

    /// The servers whose word for a later version has not been seconded.
    pub fn ahead(&self) -> PartySet {
        self.later.values().fold(PartySet::default(), |all, witnesses| all | *witnesses)
    }

    /// Whether the current version may be the work of retired servers.
    pub fn is_in_doubt(&self) -> bool {
        self.earlier.is_some()
    }

    /// Forgets what a seat's former holder said.
    pub fn retire(&mut self, server: Party) {
        for words in [&mut self.later, self.earlier.get_or_insert_default()] {
            words.values_mut().for_each(|witnesses| witnesses.remove(server));
            words.retain(|_, witnesses| !witnesses.is_empty());
        }
    }

    /// Notes that a server announced a part. True if that should now take the place of `current`.
    pub fn hear(
        &mut self,
        cluster: &Cluster,
        server: Party,
        announced: &Certified<T>,
        current: Option<&T>,
    ) -> bool {
        let part = &*announced.part;
        let is_taken = match (current, &mut self.earlier) {
            _ if current.is_none_or(|current| current.version() < part.version()) => {
                note(&mut self.later, server, part, cluster.witnesses())
            }
            // Emptied servers say that nothing is listed, which must never count.
            (Some(current), Some(earlier)) if current != part && !part.is_genesis(cluster) => {
                note(earlier, server, part, cluster.log_quorum())
            }
            _ => false,
        };
        if is_taken {
            self.earlier = None;
        }
        is_taken
    }
}

/// True once `needed` servers have announced this, and then all up to it is forgotten.
fn note(words: &mut Words, server: Party, part: &impl Part, needed: usize) -> bool {
    let witnesses = words.entry((part.version(), part.digest())).or_default();
    witnesses.insert(server);
    if witnesses.len() >= needed {
        words.retain(|(version, _), _| *version > part.version());
        return true;
    }
    // Each server's own oldest gives way, so that one cannot crowd out what the others say.
    let mut its_own = words.values_mut().filter(|witnesses| witnesses.contains(server));
    if let Some(oldest) = its_own.next()
        && its_own.count() >= MAX_WAITING
    {
        oldest.remove(server);
        words.retain(|_, witnesses| !witnesses.is_empty());
    }
    false
}
