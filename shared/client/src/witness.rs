//! Which servers have announced which heads, until enough of them agree on one.

use std::collections::BTreeMap;
use std::sync::Arc;

use blindwall_mpc::{Party, PartySet};
use blindwall_protocol::head::{CertifiedHead, Head};
use blindwall_protocol::{Digest, Version, encode};

/// The most heads that wait for one server's word to be seconded.
const MAX_WAITING: usize = 256;

/// Heads whose certificates are genuine, but that too few servers have announced so far.
#[derive(Default)]
pub(crate) struct Witnessed(BTreeMap<(Version, Digest), (Arc<CertifiedHead>, PartySet)>);

fn key(head: &Head) -> (Version, Digest) {
    (head.version, Digest::of(&encode(head)))
}

impl Witnessed {
    /// Whether some server has announced this head, so that its certificate has been checked.
    pub fn knows(&self, head: &Head) -> bool {
        self.0.contains_key(&key(head))
    }

    /// The servers whose word for a later head has not been seconded.
    pub fn ahead(&self) -> PartySet {
        self.0.values().fold(PartySet::default(), |all, (_, witnesses)| all | *witnesses)
    }

    /// Notes that a server announced a head. Once `needed` have, gives it, and forgets all up to it.
    pub fn note(
        &mut self,
        server: Party,
        certified: &Arc<CertifiedHead>,
        needed: usize,
    ) -> Option<Arc<CertifiedHead>> {
        let key = key(&certified.head);
        let (first, witnesses) =
            self.0.entry(key).or_insert_with(|| (certified.clone(), PartySet::default()));
        witnesses.insert(server);
        if witnesses.len() >= needed {
            let head = first.clone();
            self.0.retain(|(version, _), _| *version > key.0);
            return Some(head);
        }
        // Each server's own oldest gives way, so that one cannot crowd out what the others say.
        if self.0.values().filter(|(_, witnesses)| witnesses.contains(server)).count() > MAX_WAITING
        {
            let oldest = self.0.values_mut().find(|(_, witnesses)| witnesses.contains(server));
            oldest?.1.remove(server);
            self.0.retain(|_, (_, witnesses)| !witnesses.is_empty());
        }
        None
    }
}
