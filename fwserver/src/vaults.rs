//! The vaults that this server is running, as its other parts find them.

use std::collections::BTreeMap;
use std::sync::Arc;

use blindwall_protocol::{VaultName, Version};
use tokio::sync::{Mutex, watch};

use crate::liars::Liars;
use crate::peers::Peers;
use crate::state::Chain;
use crate::store::Store;

/// One vault's parts. Vaults share none, so a spoiled one holds no other up.
pub struct Vault {
    pub name: VaultName,
    /// Only the log's thread sends.
    pub chain: watch::Sender<Chain>,
    pub store: Arc<Store>,
    pub peers: Arc<Peers>,
    pub liars: Arc<Liars>,
    /// The queue of owners that wait to update it.
    pub turn: Mutex<()>,
}

impl Vault {
    /// The oldest shares that any server holds. One that has none, or has not said, needs all.
    pub fn oldest_shares(&self) -> Version {
        let versions = self.peers.others().iter().map(|peer| self.peers.version(peer));
        versions.fold(self.store.version(), Option::min).unwrap_or_default()
    }
}

pub type Running = Arc<BTreeMap<VaultName, Arc<Vault>>>;

#[derive(Default)]
pub struct Vaults(watch::Sender<Running>);

impl Vaults {
    pub fn all(&self) -> Running {
        self.0.borrow().clone()
    }

    pub fn get(&self, name: VaultName) -> Option<Arc<Vault>> {
        self.0.borrow().get(&name).cloned()
    }

    /// Fires when a vault comes or goes, or the state of any vault's shares changes.
    pub fn watch(&self) -> watch::Receiver<Running> {
        self.0.subscribe()
    }

    pub fn note_change(&self) {
        self.0.send_modify(|_| {});
    }

    pub fn insert(&self, vault: Vault) {
        self.0.send_modify(|all| drop(Arc::make_mut(all).insert(vault.name, vault.into())));
    }

    pub fn remove(&self, name: VaultName) {
        self.0.send_modify(|all| drop(Arc::make_mut(all).remove(&name)));
    }
}
