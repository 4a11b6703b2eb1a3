//! The sending ends of the links to the other servers, which all vaults share.

use std::sync::{Arc, Mutex};

use blindwall_mpc::{Party, PartySet};
use blindwall_node::frames::Outbox;
use blindwall_protocol::dialect::Dialect;
use blindwall_protocol::message::PeerMessage;
use tokio::sync::Notify;

use crate::egress::Egress;
use crate::threads::lock;

pub struct Links {
    pub me: Party,
    /// Every server in order, with this one's place left unused.
    servers: Vec<Mutex<Option<Link>>>,
    egress: Arc<Egress>,
}

/// The sending end of one connection to a peer.
#[derive(Clone)]
pub struct Link {
    pub outbox: Outbox,
    /// Fires when a newer connection takes this one's place.
    pub replaced: Arc<Notify>,
}

impl Links {
    pub fn new(me: Party, servers: usize, egress: Arc<Egress>) -> Self {
        Self { me, servers: (0..servers).map(|_| Mutex::default()).collect(), egress }
    }

    /// The other servers.
    pub fn others(&self) -> PartySet {
        PartySet::all(self.servers.len()) - self.me.into()
    }

    /// Those of them whose links are up.
    pub fn linked(&self) -> PartySet {
        self.others().iter().filter(|peer| lock(&self.servers[peer.index()]).is_some()).collect()
    }

    /// Sends to the peer over a new link from now on.
    pub fn attach(&self, peer: Party, dialect: Dialect) -> Link {
        let link = Link { outbox: Outbox::speaking(dialect), replaced: Arc::default() };
        if let Some(old) = lock(&self.servers[peer.index()]).replace(link.clone()) {
            old.replaced.notify_one();
        }
        link
    }

    /// Forgets a link that has failed. False if a newer one had already replaced it.
    pub fn detach(&self, peer: Party, link: &Link) -> bool {
        let mut current = lock(&self.servers[peer.index()]);
        current.take_if(|current| current.outbox.is(&link.outbox)).is_some()
    }

    /// Sends to those of the peers whose links are up.
    pub fn send(&self, to: PartySet, message: &PeerMessage) {
        for peer in (to & self.others()).iter() {
            if let Some(link) = &*lock(&self.servers[peer.index()]) {
                self.egress.to_peer(&link.outbox, peer, message);
            }
        }
    }
}
