//! A certified version as one client sees it, and the changes from one to the next.

use std::net::IpAddr;
use std::sync::Arc;

use blindwall_filter::{Lengths, Pseudonym, PseudonymKey};
use tokio::sync::broadcast::{self, error::RecvError};

use blindwall_node::Node;
use blindwall_protocol::Version;
use blindwall_protocol::head::{CertifiedHead, DealKeys, Head};

/// A certified head, with this machine's keys to its deal.
pub struct View {
    certified: Arc<CertifiedHead>,
    lengths: Lengths,
    keys: Option<(DealKeys, PseudonymKey)>,
}

impl View {
    pub(crate) fn new(node: &Node, certified: Arc<CertifiedHead>, previous: Option<&Self>) -> Self {
        let deal = &certified.head.deal;
        let keys = match previous {
            Some(previous) if previous.head().deal.id == deal.id => previous.keys.clone(),
            _ => {
                deal.keys(node.name(), &node.identity).map(|keys| (keys.clone(), keys.pseudonyms()))
            }
        };
        Self { certified, lengths: node.cluster.choices().lengths.clone(), keys }
    }

    /// The public state.
    pub fn head(&self) -> &Head {
        &self.certified.head
    }

    /// The deal's keys, unless this machine is not enrolled in it.
    pub fn keys(&self) -> Option<&DealKeys> {
        self.keys.as_ref().map(|(keys, _)| keys)
    }

    /// The pseudonyms that a lookup of the address asks about. None, without the deal's keys.
    pub fn probes(&self, address: IpAddr) -> impl Iterator<Item = Pseudonym> {
        self.keys.iter().flat_map(move |(_, key)| {
            self.lengths.probes(address).map(|entry| key.pseudonym(entry))
        })
    }
}

/// Each new version in turn.
pub struct VersionChanges {
    views: broadcast::Receiver<Arc<View>>,
    last: Option<Version>,
}

impl VersionChanges {
    pub(crate) fn new(views: broadcast::Receiver<Arc<View>>) -> Self {
        Self { views, last: None }
    }

    /// The next version. It is safe to cancel, and never returns once the client is gone.
    pub async fn next(&mut self) -> VersionChange {
        let view = loop {
            match self.views.recv().await {
                Ok(view) => break view,
                Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => std::future::pending().await,
            }
        };
        let head = view.head();
        let follows =
            self.last.replace(head.version).is_some_and(|last| last.next() == head.version);
        VersionChange {
            version: head.version,
            touched: (follows && head.dealt != head.version).then(|| head.touched.clone()),
            view,
        }
    }
}

/// A new version, and what it changed.
#[derive(Clone)]
pub struct VersionChange {
    /// The new version.
    pub version: Version,
    view: Arc<View>,
    touched: Option<Vec<Pseudonym>>,
}

impl VersionChange {
    /// The new public state.
    pub fn head(&self) -> &Head {
        self.view.head()
    }

    /// Whether any verdict may have changed: after a deal, at first, or when versions were missed.
    pub fn affects_all(&self) -> bool {
        self.touched.is_none()
    }

    /// The entries that changed. Empty when the change [`affects_all`](Self::affects_all).
    pub fn pseudonyms(&self) -> &[Pseudonym] {
        self.touched.as_deref().unwrap_or_default()
    }

    /// An address's pseudonyms, which stay the same until the next deal.
    pub fn probes(&self, address: IpAddr) -> impl Iterator<Item = Pseudonym> {
        self.view.probes(address)
    }
}
