//! What follows when a joint computation in one vault shows that some server's share was wrong.

use std::sync::Arc;

use blindwall_mpc::{Party, PartySet};
use blindwall_protocol::cluster::Cluster;
use tokio::sync::Notify;

use crate::metrics::VaultMetrics;

pub struct Liars {
    me: Party,
    /// False in a cluster where a share that disagrees proves nothing.
    provable: bool,
    metrics: Arc<VaultMetrics>,
    self_doubt: Notify,
}

impl Liars {
    pub fn new(me: Party, cluster: &Cluster, metrics: Arc<VaultMetrics>) -> Self {
        Self { me, provable: cluster.names_liars(), metrics, self_doubt: Notify::new() }
    }

    /// Takes note of who was wrong, which may be this server.
    pub fn note(&self, liars: PartySet) {
        for liar in liars.iter().filter(|_| self.provable) {
            if liar == self.me {
                self.self_doubt.notify_one()
            } else {
                self.metrics.was_wrong(liar)
            }
        }
    }

    /// Waits until the others' shares have shown one of ours to be wrong.
    pub async fn includes_me(&self) {
        self.self_doubt.notified().await;
    }
}
