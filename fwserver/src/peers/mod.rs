//! The other servers: sending to them, what they last said of themselves, and computing with them.

mod exchange;
mod mailbox;

use std::sync::{Arc, Mutex};

use blindwall_mpc::{Party, PartySet};
use blindwall_node::frames::Outbox;
use blindwall_protocol::Version;
use blindwall_protocol::message::{PeerMessage, ShareState};
use tokio::sync::Notify;

pub use self::exchange::Exchange;
use self::mailbox::Mailbox;
use crate::egress::Egress;
use crate::threads::lock;

pub struct Peers {
    pub me: Party,
    pub mailbox: Mailbox,
    /// Every server in order, with this one's place left unused.
    servers: Vec<Peer>,
    egress: Arc<Egress>,
}

#[derive(Default)]
struct Peer {
    link: Mutex<Option<Link>>,
    /// What it last said of its shares.
    shares: Mutex<Option<ShareState>>,
}

/// The sending end of one connection to a peer.
#[derive(Clone, Default)]
pub struct Link {
    pub outbox: Outbox,
    /// Fires when a newer connection takes this one's place.
    pub replaced: Arc<Notify>,
}

impl Peers {
    pub fn new(me: Party, servers: usize, egress: Arc<Egress>) -> Self {
        let servers = (0..servers).map(|_| Peer::default()).collect();
        Self { me, mailbox: Mailbox::default(), servers, egress }
    }

    /// The other servers.
    pub fn others(&self) -> PartySet {
        PartySet::all(self.servers.len()) - self.me.into()
    }

    /// Those of them whose links are up.
    pub fn linked(&self) -> PartySet {
        self.others()
            .iter()
            .filter(|peer| lock(&self.servers[peer.index()].link).is_some())
            .collect()
    }

    /// The state of a peer's shares, by its own last account.
    pub fn shares(&self, peer: Party) -> Option<ShareState> {
        *lock(&self.servers[peer.index()].shares)
    }

    /// The version of a peer's shares, if it last said that they were sound.
    pub fn version(&self, peer: Party) -> Option<Version> {
        self.shares(peer)?.version()
    }

    pub fn note_shares(&self, peer: Party, shares: ShareState) {
        *lock(&self.servers[peer.index()].shares) = Some(shares);
    }

    /// Sends to the peer over a new link from now on.
    pub fn attach(&self, peer: Party) -> Link {
        let link = Link::default();
        if let Some(old) = lock(&self.servers[peer.index()].link).replace(link.clone()) {
            old.replaced.notify_one();
        }
        link
    }

    /// Forgets a link that has failed. False if a newer one had already replaced it.
    pub fn detach(&self, peer: Party, link: &Link) -> bool {
        let mut current = lock(&self.servers[peer.index()].link);
        current.take_if(|current| current.outbox.is(&link.outbox)).is_some()
    }

    /// Sends to those of the peers whose links are up.
    pub fn send(&self, to: PartySet, message: &PeerMessage) {
        for peer in (to & self.others()).iter() {
            if let Some(link) = &*lock(&self.servers[peer.index()].link) {
                self.egress.to_peer(&link.outbox, peer, message);
            }
        }
    }

    pub fn broadcast(&self, message: &PeerMessage) {
        self.send(self.others(), message);
    }
}
