//! The other servers: sending to them, what they last said of themselves, and computing with them.

mod exchange;
mod links;
mod mailbox;

use std::sync::{Arc, Mutex};

use blindwall_mpc::{Party, PartySet};
use blindwall_protocol::message::{PeerMessage, ShareState, VaultMessage};
use blindwall_protocol::{VaultName, Version};

pub use self::exchange::Exchange;
pub use self::links::Links;
use self::mailbox::Mailbox;
use crate::threads::lock;

/// The other servers, as one vault deals with them.
pub struct Peers {
    pub me: Party,
    pub mailbox: Mailbox,
    vault: VaultName,
    links: Arc<Links>,
    /// What each last said of its shares.
    shares: Mutex<[Option<ShareState>; Party::MAX]>,
}

impl Peers {
    pub fn new(vault: VaultName, links: Arc<Links>) -> Self {
        Self { me: links.me, mailbox: Mailbox::default(), vault, links, shares: Mutex::default() }
    }

    /// The other servers.
    pub fn others(&self) -> PartySet {
        self.links.others()
    }

    /// Those of them whose links are up.
    pub fn linked(&self) -> PartySet {
        self.links.linked()
    }

    /// The state of a peer's shares, by its own last account.
    pub fn shares(&self, peer: Party) -> Option<ShareState> {
        lock(&self.shares)[peer.index()]
    }

    /// The version of a peer's shares, if it last said that they were sound.
    pub fn version(&self, peer: Party) -> Option<Version> {
        self.shares(peer)?.version()
    }

    pub fn note_shares(&self, peer: Party, shares: ShareState) {
        lock(&self.shares)[peer.index()] = Some(shares);
    }

    /// Sends to those of the peers whose links are up.
    pub fn send(&self, to: PartySet, message: VaultMessage) {
        self.links.send(to, &PeerMessage::Vault(self.vault, message));
    }

    pub fn broadcast(&self, message: VaultMessage) {
        self.send(self.others(), message);
    }
}
