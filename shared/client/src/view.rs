//! A certified version of a vault, as one client sees it.

use std::net::IpAddr;
use std::sync::Arc;

use blindwall_filter::{Lengths, Question};
use blindwall_mpc::Csprng;
use blindwall_node::Node;
use blindwall_protocol::deal::DealKeys;
use blindwall_protocol::head::Head;
use blindwall_protocol::rights::Access;

/// A certified head, with this machine's keys to its deal.
pub struct View {
    /// Counts the views of the vault. It rises even when a version that retired servers forged gives way.
    pub(crate) serial: u64,
    head: Arc<Head>,
    lengths: Lengths,
    keys: Option<DealKeys>,
}

impl View {
    pub(crate) fn new(node: &Node, head: Arc<Head>, previous: Option<&Self>) -> Self {
        let deal = &head.deal;
        let keys = match previous {
            Some(previous) if previous.head.deal == *deal => previous.keys.clone(),
            _ if deal.access(node.member()) == Access::None => None,
            // It lists nothing under any key, and a key of our own is one that nobody else has.
            _ if deal.is_blank() => Some(DealKeys::generate(&mut Csprng::from_os())),
            _ => deal.keys(head.vault, node.name(), &node.identity),
        };
        let serial = previous.map_or(0, |previous| previous.serial + 1);
        Self { serial, head, lengths: node.cluster.choices().lengths.clone(), keys }
    }

    /// The public state.
    pub fn head(&self) -> &Head {
        &self.head
    }

    /// The deal's keys, unless they were not sealed to this machine.
    pub fn keys(&self) -> Option<&DealKeys> {
        self.keys.as_ref()
    }

    /// What a lookup of these addresses asks. None without the deal's keys.
    ///
    /// It probes the allow rules whenever the deal has them. Asking only after some vault's block
    /// would tell the servers that verdict.
    pub fn question(&self, addresses: &[IpAddr]) -> Option<Question> {
        let key = self.keys.as_ref()?.pseudonyms();
        Some(Question::new(addresses, &self.lengths, &key, self.head.deal.overrules))
    }
}
