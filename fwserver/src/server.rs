//! The state that the server's tasks share.

use std::num::NonZeroU32;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Context, Result};
use blindwall_mpc::{Csprng, Party, PartySet};
use blindwall_protocol::http::Routes;
use blindwall_protocol::message::Holding;
use blindwall_protocol::node::Node;
use blindwall_protocol::seeds::Seeds;
use prometheus::Registry;
use tokio::sync::{Notify, watch};

use crate::agreed::{Chain, Events, LogHandle};
use crate::clients::Quotas;
use crate::egress::Egress;
use crate::metrics::Metrics;
use crate::peers::{Mailbox, Peers, Transcripts};
use crate::store::{Folder, Held, Stages};

pub struct Server {
    pub node: Arc<Node>,
    pub me: Party,
    pub seeds: Seeds,
    pub metrics: Metrics,
    pub egress: Egress,
    pub quotas: Quotas,

    pub log: LogHandle,
    /// What the log has decided.
    pub chain: watch::Sender<Chain>,

    pub folder: Folder,
    pub stages: Stages,
    pub held: Held,
    /// How far the shares have durably followed the chain.
    pub holding: watch::Sender<Holding>,
    /// Fires when the others' shares show one of ours to be wrong.
    pub doubt: Notify,

    pub peers: Peers,
    pub mailbox: Mailbox,
    pub transcripts: Transcripts,
    rng: Mutex<Csprng>,
}

impl Server {
    pub fn new(
        node: Arc<Node>,
        seeds: Seeds,
        folder: Folder,
        egress: Egress,
        rate: NonZeroU32,
    ) -> Result<(Arc<Self>, Events)> {
        let cluster = &node.cluster;
        let listed = |me: &Party| {
            cluster.description.servers.get(me.index()).is_some_and(|it| node.credential.is(it))
        };
        let me = node
            .name()
            .party()
            .filter(listed)
            .context("this certificate is not of one of the cluster's servers")?;
        let (log, events) = LogHandle::new();
        let server = Self {
            me,
            seeds,
            metrics: Metrics::new(&node),
            egress,
            quotas: Quotas::new(rate),
            log,
            chain: watch::Sender::new(Chain::new(cluster)),
            folder,
            stages: Stages::default(),
            held: Held::default(),
            holding: watch::Sender::new(Holding::Rebuilding),
            doubt: Notify::new(),
            peers: Peers::new(cluster.scheme.parties()),
            mailbox: Mailbox::default(),
            transcripts: Transcripts::default(),
            rng: Mutex::new(Csprng::from_os()),
            node,
        };
        Ok((Arc::new(server), events))
    }

    pub fn rng(&self) -> Csprng {
        lock(&self.rng).fork()
    }

    pub fn lanes(&self) -> usize {
        self.node.cluster.scheme.lanes()
    }

    /// The other servers.
    pub fn others(&self) -> impl Iterator<Item = Party> {
        self.node.cluster.parties().filter(|&party| party != self.me)
    }

    /// Takes note of who a joint computation showed to be wrong, which may be this server.
    pub fn note_liars(&self, liars: PartySet) {
        for liar in liars.iter().filter(|_| self.node.cluster.names_liars()) {
            if liar == self.me { self.doubt.notify_one() } else { self.metrics.lied(liar) }
        }
    }

    /// The version of the shares, if they are sound.
    pub fn applied(&self) -> Option<u64> {
        self.holding.borrow().version()
    }
}

impl Routes for Server {
    fn registry(&self) -> &Registry {
        &self.metrics.registry
    }

    fn healthy(&self) -> Result<(), String> {
        self.log
            .is_responsive()
            .then_some(())
            .ok_or_else(|| "the log is stuck, probably on the disk".into())
    }

    fn ready(&self) -> Result<(), String> {
        let holding = *self.holding.borrow();
        match holding {
            Holding::Version(_) => self.healthy(),
            Holding::Rebuilding => Err("rebuilding its shares from its peers".into()),
            Holding::NeedsDeal => Err("its shares are lost; run `blindwall reshare`".into()),
        }
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no panic holds the lock")
}

/// Runs disk or bulk work off the thread that answers lookups.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(done) => done,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_shutting_down)) => std::future::pending().await,
    }
}
