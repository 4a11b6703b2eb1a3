//! The changes from each version of a vault to the next.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use blindwall_filter::Token;
use blindwall_protocol::head::Head;
use blindwall_protocol::{VaultName, Version};
use tokio::sync::broadcast::{self, error::RecvError};

use crate::{Shared, View};

/// Each new version of each vault, in turn.
pub struct VersionChanges {
    views: broadcast::Receiver<Arc<View>>,
    shared: Weak<Shared>,
    /// After falling behind: the latest view of each vault that is still to be passed on.
    catching_up: Vec<Arc<View>>,
    last: BTreeMap<VaultName, (u64, Version)>,
}

/// A new version, and what it changed.
#[derive(Clone)]
pub struct VersionChange {
    /// The new version.
    pub view: Arc<View>,
    /// The tokens of the entries that changed. None when any verdict may have: after a deal, at
    /// first, or when versions were missed.
    pub touched: Option<Vec<Token>>,
}

impl VersionChanges {
    pub(crate) fn new(views: broadcast::Receiver<Arc<View>>, shared: Weak<Shared>) -> Self {
        Self { views, shared, catching_up: Vec::new(), last: BTreeMap::new() }
    }

    /// The next version. It is safe to cancel, and never returns once the client is gone.
    pub async fn next(&mut self) -> VersionChange {
        loop {
            let view = self.next_view().await;
            let head = view.head();
            let last = self.last.get(&head.vault).copied();
            if last.is_none_or(|(serial, _)| serial < view.serial) {
                self.last.insert(head.vault, (view.serial, head.version));
                let follows = last.is_some_and(|(serial, version)| {
                    (serial + 1, version.next()) == (view.serial, head.version)
                });
                let touched =
                    (follows && head.dealt != head.version).then(|| head.touched.tokens());
                return VersionChange { view, touched };
            }
        }
    }

    async fn next_view(&mut self) -> Arc<View> {
        loop {
            if let Some(view) = self.catching_up.pop() {
                return view;
            }
            match self.views.recv().await {
                Ok(view) => return view,
                // A busy vault may have pushed out a quiet one's only change.
                Err(RecvError::Lagged(_)) => {
                    if let Some(shared) = self.shared.upgrade() {
                        let state = shared.state();
                        self.catching_up
                            .extend(state.vaults.values().filter_map(|it| it.view.clone()));
                    }
                }
                Err(RecvError::Closed) => std::future::pending().await,
            }
        }
    }
}

impl VersionChange {
    /// The new public state.
    pub fn head(&self) -> &Head {
        self.view.head()
    }
}
