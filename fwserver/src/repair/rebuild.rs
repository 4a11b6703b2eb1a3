//! The asker's side of a repair.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_filter::Adjustment;
use blindwall_mpc::{Channel, Gf251, Message, Scheme};
use blindwall_node::seeds::Seeds;
use blindwall_protocol::head::Head;
use blindwall_protocol::message::{Computation, Piece, RepairPart, VaultMessage};
use blindwall_protocol::{Digest, Version, seeds};
use futures_util::{StreamExt, stream};
use tokio::sync::watch;
use zeroize::Zeroizing;

use super::choose::{Choice, choose};
use super::{WINDOW, chunk, chunks};
use crate::liars::Liars;
use crate::metrics::VaultMetrics;
use crate::peers::{Exchange, Peers};
use crate::state::{Chain, Decided};
use crate::store::{Shares, Store, Stored};
use crate::threads::blocking;

const PIECE_TIME: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(250);

pub struct Repairer {
    pub scheme: Arc<dyn Scheme>,
    pub chain: watch::Receiver<Chain>,
    pub peers: Arc<Peers>,
    pub store: Arc<Store>,
    pub liars: Arc<Liars>,
    pub metrics: Arc<VaultMetrics>,
}

impl Repairer {
    /// Whether only a new deal can give this server shares.
    pub fn is_impossible(&self) -> bool {
        self.choose(Version::GENESIS) == Choice::Impossible
    }

    /// Rebuilds our shares at `oldest` or later, trying for as long as it takes.
    pub async fn keep_trying(&self, oldest: Version) -> Stored {
        let mut rest = RETRY;
        loop {
            let possible = matches!(self.choose(oldest), Choice::Rebuild(_));
            if let Some(stored) = self.try_once(oldest).await {
                return stored;
            }
            rest = if possible { (rest * 2).min(PIECE_TIME) } else { RETRY };
            tokio::time::sleep(rest).await;
        }
    }

    /// Tries once to rebuild our shares at `oldest` or later.
    pub async fn try_once(&self, oldest: Version) -> Option<Stored> {
        let Choice::Rebuild(version) = self.choose(oldest) else { return None };
        let decided = self.chain.borrow().get(version)?.clone();
        let rebuilt = self.rebuild(&decided).await;
        self.metrics.repaired(rebuilt.is_ok());
        rebuilt.inspect_err(|error| tracing::warn!(%error, "could not rebuild the shares")).ok()
    }

    fn choose(&self, oldest: Version) -> Choice {
        let peers: Vec<_> =
            self.peers.linked().iter().filter_map(|peer| self.peers.shares(peer)).collect();
        choose(&*self.scheme, &peers, &self.chain.borrow(), oldest)
    }

    async fn rebuild(&self, decided: &Decided) -> io::Result<Stored> {
        let head = decided.head();
        let mut shares = Shares::blank(head.deal.id, head.deal.layout, self.scheme.lanes())?;
        shares.version = head.version;

        let offsets = shares.offsets();
        let seeds = self.fetch_seeds(head).await;
        let seeds = seeds.ok_or_else(|| io::Error::other("too few peers sent the deal's seeds"))?;
        shares.bytes_mut()[offsets.seeds()].copy_from_slice(seeds.as_flattened());

        let chunks =
            (0..chunks(offsets)).map(|index| (Piece::Chunk(index), chunk(index, offsets).len()));
        let undoings = decided.timers.iter().map(|timer| {
            let length = head.deal.layout.filter.adjustment_len(&*self.scheme, timer.entries.len());
            (Piece::Undoing(timer.id), length)
        });
        let fetches = chunks
            .chain(undoings)
            .map(|(piece, length)| self.fetch(RepairPart { version: head.version, piece }, length));
        let mut fetched = stream::iter(fetches.collect::<Vec<_>>()).buffer_unordered(WINDOW);
        while let Some(result) = fetched.next().await {
            let (piece, values) =
                result.ok_or_else(|| io::Error::other("too few peers sent shares that agree"))?;
            let bytes = Gf251::as_bytes(&values);
            match piece {
                Piece::Chunk(index) => {
                    shares.bytes_mut()[chunk(index, offsets)].copy_from_slice(bytes)
                }
                Piece::Seeds => {}
                Piece::Undoing(timer) => {
                    shares.undoings.insert(timer, Arc::new(Adjustment::from_bytes(bytes.to_vec())));
                }
            }
        }
        let store = self.store.clone();
        blocking(move || store.write_aside(shares)).await
    }

    /// Our own seeds, from the peers that hold them too.
    async fn fetch_seeds(&self, head: &Head) -> Option<Seeds> {
        let me = self.peers.me;
        let mut seeds = Seeds::new(vec![Default::default(); head.deal.layout.seeds.into()]);
        let mut missing: BTreeSet<usize> = (0..seeds.len()).collect();
        let part = RepairPart { version: head.version, piece: Piece::Seeds };
        let deadline = Instant::now() + PIECE_TIME;
        let mut exchange = Exchange::open(&self.peers, Computation::Repair(part), Some(deadline))?;
        // Release 1 does not know this request, and its deals have no seeds.
        if !missing.is_empty() {
            self.peers.broadcast(VaultMessage::Repair(part));
        }
        while !missing.is_empty() {
            let Message { from, payload, .. } = exchange.receive().await?;
            let payload = Zeroizing::new(payload);
            if head.deal.seed_digests.get(seeds::pair(me, from)) == Some(&Digest::of(&payload)) {
                for (index, seed) in self
                    .scheme
                    .repair()?
                    .common_seeds(me, from)
                    .into_iter()
                    .zip(payload.as_chunks().0)
                {
                    *seeds.get_mut(index)? = *seed;
                    missing.remove(&index);
                }
            }
        }
        Some(seeds)
    }

    /// Our own shares of one piece, which has `length` elements.
    async fn fetch(&self, part: RepairPart, length: usize) -> Option<(Piece, Vec<Gf251>)> {
        let repair = self.scheme.repair()?;
        let deadline = Instant::now() + PIECE_TIME;
        let mut exchange = Exchange::open(&self.peers, Computation::Repair(part), Some(deadline))?;
        self.peers.broadcast(VaultMessage::Repair(part));
        let mut replies: Vec<Option<Vec<u8>>> = vec![None; self.scheme.parties()];
        while self.peers.linked().iter().any(|peer| replies[peer.index()].is_none()) {
            let message = exchange.receive().await?;
            let reply = &mut replies[message.from.index()];
            if reply.is_some() {
                continue;
            }
            *reply = Some(message.payload);
            let sound = replies.iter().map(|reply| {
                Gf251::from_bytes(reply.as_ref()?).filter(|reply| reply.len() == length)
            });
            if let Ok(opened) = repair.rebuild(self.peers.me, &sound.collect::<Vec<_>>()) {
                self.liars.note(opened.wrong);
                return Some((part.piece, opened.values));
            }
        }
        None
    }
}
