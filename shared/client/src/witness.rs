//! Which servers have announced which versions of a part, until enough of them agree on one.

use std::collections::BTreeMap;
use std::marker::PhantomData;

use blindwall_mpc::{Party, PartySet};
use blindwall_protocol::certified::Part;
use blindwall_protocol::{Digest, Version};

/// The most versions that wait for one server's word to be seconded.
const MAX_WAITING: usize = 256;

/// Versions whose proofs are genuine, but that too few servers have announced so far.
pub(crate) struct Witnessed<T>(BTreeMap<(Version, Digest), PartySet>, PhantomData<T>);

impl<T> Default for Witnessed<T> {
    fn default() -> Self {
        Self(BTreeMap::new(), PhantomData)
    }
}

impl<T: Part> Witnessed<T> {
    /// Whether some server has announced this, so that its proof has been checked.
    pub fn knows(&self, part: &T) -> bool {
        !self.0.is_empty() && self.0.contains_key(&(part.version(), part.digest()))
    }

    /// The servers whose word for a later version has not been seconded.
    pub fn ahead(&self) -> PartySet {
        self.0.values().fold(PartySet::default(), |all, witnesses| all | *witnesses)
    }

    /// Notes that a server announced this. True once `needed` have, and then all up to it is forgotten.
    pub fn note(&mut self, server: Party, part: &T, needed: usize) -> bool {
        let witnesses = self.0.entry((part.version(), part.digest())).or_default();
        witnesses.insert(server);
        if witnesses.len() >= needed {
            self.0.retain(|(version, _), _| *version > part.version());
            return true;
        }
        // Each server's own oldest gives way, so that one cannot crowd out what the others say.
        let mut its_own = self.0.values_mut().filter(|witnesses| witnesses.contains(server));
        if let Some(oldest) = its_own.next()
            && its_own.count() >= MAX_WAITING
        {
            oldest.remove(server);
            self.0.retain(|_, witnesses| !witnesses.is_empty());
        }
        false
    }
}
