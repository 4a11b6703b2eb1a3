//! Starting each vault that the log makes, and erasing each that it deletes.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use anyhow::{Context, Result};
use blindwall_protocol::VaultName;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::identity::Identity;
use blindwall_protocol::message::ShareState;
use tokio::sync::watch;
use tokio::task::{AbortHandle, Id, JoinSet};
use tracing::Instrument;

use crate::agreed::{Decisions, LogHandle};
use crate::apply::{Applier, Current, StoreError};
use crate::liars::Liars;
use crate::metrics::Metrics;
use crate::peers::{Links, Peers};
use crate::repair::Repairer;
use crate::state::Chain;
use crate::store::{Folder, Store};
use crate::threads::blocking;
use crate::vaults::{Vault, Vaults};

/// What vaults are made from.
pub struct Supervisor {
    pub cluster: Arc<Cluster>,
    pub identity: Arc<Identity>,
    /// The server's data, and `main`'s.
    pub folder: Arc<Folder>,
    pub decisions: watch::Receiver<Decisions>,
    pub vaults: Arc<Vaults>,
    pub links: Arc<Links>,
    pub log: LogHandle,
    pub metrics: Arc<Metrics>,
    /// False only in a test's server that is told to stay on its first version.
    pub follows_log: bool,
}

/// A task for each vault.
#[derive(Default)]
pub struct Appliers {
    tasks: JoinSet<Result<Infallible, StoreError>>,
    handles: BTreeMap<VaultName, AbortHandle>,
}

impl Supervisor {
    /// Starts and erases vaults until they are those of the log.
    pub async fn catch_up(&mut self, appliers: &mut Appliers) -> Result<()> {
        let (chains, roster) = {
            let decisions = self.decisions.borrow_and_update();
            (decisions.chains.clone(), decisions.state.roster().clone())
        };
        if chains.keys().eq(appliers.handles.keys()) {
            return Ok(());
        }
        for (name, handle) in appliers.handles.extract_if(.., |name, _| !chains.contains_key(name))
        {
            handle.abort();
            self.vaults.remove(name);
            self.metrics.forget_vault(name);
        }
        // A folder that the log knows nothing of stays, since the log may have been lost.
        let folder = self.folder.clone();
        blocking(move || folder.erase_vaults(&roster.deleted)).await;

        for (name, chain) in chains {
            if !appliers.handles.contains_key(&name) {
                let applier = self.open(name, chain).await?;
                let span = match name.is_main() {
                    true => tracing::Span::none(),
                    false => tracing::error_span!("vault", %name),
                };
                appliers.handles.insert(name, appliers.tasks.spawn(applier.run().instrument(span)));
            }
        }
        Ok(())
    }

    /// Keeps doing so, until `main`'s disk fails.
    pub async fn run(mut self, mut appliers: Appliers) -> Result<Infallible> {
        loop {
            tokio::select! {
                Ok(()) = self.decisions.changed() => self.catch_up(&mut appliers).await?,
                Some(ended) = appliers.tasks.join_next_with_id() => match ended {
                    Err(error) if error.is_cancelled() => {}
                    Err(error) => self.give_up(&appliers, error.id(), error.into())?,
                    Ok((task, Err(error))) => self.give_up(&appliers, task, error.into())?,
                },
            }
        }
    }

    /// Takes the end of an applier. Only that of `main` stops the server, so that whatever another
    /// vault's owner may bring about stays in that vault.
    fn give_up(&self, appliers: &Appliers, task: Id, error: anyhow::Error) -> Result<()> {
        let name =
            appliers.handles.iter().find(|(_, handle)| handle.id() == task).map(|(name, _)| *name);
        // Erasing a deleted vault's folder may fail the last write of its applier.
        let Some(vault) = name.and_then(|name| self.vaults.get(name)) else { return Ok(()) };
        if vault.name.is_main() {
            return Err(error);
        }
        tracing::error!(vault = %vault.name, "this server has stopped following the vault: {error:#}");
        vault.store.set_state(ShareState::Rebuilding);
        self.metrics.of_vault(vault.name).applied.set(-1);
        self.vaults.note_change();
        Ok(())
    }

    /// Loads a vault's stored shares, and makes it known to the other parts.
    async fn open(&self, name: VaultName, chain: watch::Sender<Chain>) -> Result<Applier> {
        let scheme = &self.cluster.scheme;
        let lanes = scheme.lanes();
        let data = self.folder.clone();
        let (store, current) = blocking(move || {
            let folder = if name.is_main() { data } else { data.open_vault(name)?.into() };
            let store = Arc::new(Store::new(folder, lanes));
            let current = Current::open(store.clone(), lanes)
                .with_context(|| format!("cannot read the stored shares of {name}"))?;
            anyhow::Ok((store, current))
        })
        .await?;

        let metrics = Arc::new(self.metrics.of_vault(name));
        let peers = Arc::new(Peers::new(name, self.links.clone()));
        let liars = Arc::new(Liars::new(self.links.me, &self.cluster, metrics.clone()));
        let applier = Applier {
            scheme: scheme.clone(),
            identity: self.identity.clone(),
            chain: chain.subscribe(),
            store: store.clone(),
            current,
            peers: peers.clone(),
            repairer: Repairer {
                scheme: scheme.clone(),
                chain: chain.subscribe(),
                peers: peers.clone(),
                store: store.clone(),
                liars: liars.clone(),
                metrics: metrics.clone(),
            },
            liars: liars.clone(),
            vaults: self.vaults.clone(),
            log: self.log.clone(),
            metrics,
            follows_log: self.follows_log,
        };
        self.vaults.insert(Vault { name, chain, store, peers, liars, turn: Default::default() });
        applier.announce_shares();
        Ok(applier)
    }
}
