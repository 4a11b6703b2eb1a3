//! Rebuilding one server's shares from its peers', without anyone learning a cell.
//!
//! Each peer sends its share plus a blinding that the seeds from `init` fix. The blindings lie on a
//! polynomial that is zero only at the asker's own point, so decoding gives it its share and no more.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_mpc::{Channel, Gf251, Party, PartySet, Repair};
use blindwall_protocol::encode;
use blindwall_protocol::message::{PeerMessage, Piece, RepairPart, Session, Step};
use futures_util::{StreamExt, stream};

use crate::agreed::Decided;
use crate::peers::Exchange;
use crate::server::{Server, blocking};
use crate::store::{Disk, Shares, Stored};

/// The pieces asked for at once.
pub const WINDOW: usize = 4;

const CHUNK: usize = 256 << 10;
const PIECE_TIME: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(250);

/// Rebuilds our shares at `oldest` or later, trying for as long as it takes.
pub async fn persist(server: &Arc<Server>, oldest: u64) -> Stored {
    let mut pause = RETRY;
    loop {
        let possible = target(server, oldest).is_some();
        if let Some(stored) = attempt(server, oldest).await {
            return stored;
        }
        pause = if possible { (pause * 2).min(PIECE_TIME) } else { RETRY };
        tokio::time::sleep(pause).await;
    }
}

/// Tries once to rebuild our shares at `oldest` or later.
pub async fn attempt(server: &Arc<Server>, oldest: u64) -> Option<Stored> {
    let (repair, decided) = (server.node.cluster.scheme.repair()?, target(server, oldest)?);
    let rebuilt = rebuild(server, repair, &decided).await;
    server
        .metrics
        .repairs
        .with_label_values(&[if rebuilt.is_ok() { "done" } else { "failed" }])
        .inc();
    rebuilt.inspect_err(|error| tracing::warn!(%error, "could not rebuild the shares")).ok()
}

/// Answers a peer's request for one piece.
pub fn help(server: &Server, asker: Party, part: RepairPart) {
    let piece = server.held.read().current.as_ref().and_then(|shares| {
        let bytes = match part.piece {
            Piece::Chunk(index) => shares.read(part.version, chunk(index, shares.bytes().len()))?,
            Piece::Undoing(ban) => shares.undoing(part.version, ban)?.to_vec(),
        };
        Some((shares.deal, Gf251::from_bytes(&bytes)?.to_vec()))
    });
    let blinded =
        server.node.cluster.scheme.repair().zip(piece).and_then(|(repair, (deal, mut shares))| {
            repair
                .blind(server.me, &server.seeds, asker, &encode(&(deal, part)), &mut shares)
                .ok()?;
            Some(Gf251::as_bytes(&shares).to_vec())
        });
    let step =
        Step { session: Session::Repair(part), step: 0, payload: blinded.unwrap_or_default() };
    server.send(PartySet::from_iter([asker]), &PeerMessage::Step(step));
}

/// Writes shares that this server made itself, ready to be installed.
pub fn store(server: &Server, mut shares: Shares) -> io::Result<Stored> {
    shares.rehash();
    let name = format!("own-{}", hex::encode(rand::RngExt::random::<[u8; 8]>(&mut server.rng())));
    Ok(Stored { disk: Disk::create(server.folder.staged(&name), &shares)?, shares })
}

/// The newest version that we know of and enough peers have reached.
fn target(server: &Server, oldest: u64) -> Option<Arc<Decided>> {
    let scheme = &server.node.cluster.scheme;
    scheme.repair()?;
    let linked = server.others().filter(|&peer| server.peers.is_linked(peer));
    let mut versions: Vec<u64> = linked.filter_map(|peer| server.peers.applied(peer)).collect();
    versions.sort_unstable();
    let reached = *versions.iter().rev().nth(scheme.quorum() - 1)?;
    let chain = server.chain.borrow();
    // Peers keep no deal but their own, so a log that lags must catch up first.
    let current = reached <= chain.head().version + WINDOW as u64
        && reached >= oldest.max(chain.head().dealt);
    chain
        .get(reached.min(chain.head().version))
        .filter(|decided| current && decided.head().version >= oldest)
        .cloned()
}

async fn rebuild(server: &Arc<Server>, repair: &Repair, decided: &Decided) -> io::Result<Stored> {
    let (head, scheme) = (decided.head(), &server.node.cluster.scheme);
    let mut shares = Shares::blank(head.deal.id, head.deal.layout, server.lanes())?;
    shares.version = head.version;

    let size = shares.bytes().len();
    let mut pieces: Vec<_> = (0..size.div_ceil(CHUNK) as u32)
        .map(|index| (Piece::Chunk(index), chunk(index, size).len()))
        .collect();
    pieces.extend(decided.bans.iter().map(|ban| {
        let cells = ban.entries.len() * head.deal.layout.geometry.hashes();
        (
            Piece::Undoing(ban.id),
            ban.entries.len() * scheme.lanes() + scheme.nonzero_material_len(cells),
        )
    }));
    let fetches = pieces.into_iter().map(|(piece, length)| {
        fetch(server, repair, RepairPart { version: head.version, piece }, length)
    });
    let mut fetched = stream::iter(fetches.collect::<Vec<_>>()).buffer_unordered(WINDOW);
    while let Some(result) = fetched.next().await {
        match result.ok_or_else(|| io::Error::other("too few peers sent shares that agree"))? {
            (Piece::Chunk(index), values) => {
                shares.bytes_mut()[chunk(index, size)].copy_from_slice(Gf251::as_bytes(&values))
            }
            (Piece::Undoing(ban), values) => {
                drop(shares.undoings.insert(ban, Arc::new(Gf251::as_bytes(&values).to_vec())))
            }
        }
    }
    let server = server.clone();
    blocking(move || store(&server, shares)).await
}

async fn fetch(
    server: &Server,
    repair: &Repair,
    part: RepairPart,
    length: usize,
) -> Option<(Piece, Vec<Gf251>)> {
    let mut exchange =
        Exchange::open(server, Session::Repair(part), Some(Instant::now() + PIECE_TIME))?;
    server.broadcast(&PeerMessage::Repair(part));
    let mut replies: Vec<Option<Vec<u8>>> = vec![None; server.node.cluster.scheme.parties()];
    while server
        .others()
        .any(|peer| replies[peer.index()].is_none() && server.peers.is_linked(peer))
    {
        let message = exchange.receive().await?;
        let reply = &mut replies[message.from.index()];
        if reply.is_some() {
            continue;
        }
        *reply = Some(message.payload);
        let sound = replies
            .iter()
            .map(|reply| Gf251::from_bytes(reply.as_ref()?).filter(|reply| reply.len() == length));
        if let Ok(opened) = repair.rebuild(server.me, &sound.collect::<Vec<_>>()) {
            server.note_liars(opened.wrong);
            return Some((part.piece, opened.values));
        }
    }
    None
}

fn chunk(index: u32, size: usize) -> Range<usize> {
    let start = index as usize * CHUNK;
    start.min(size)..(start + CHUNK).min(size)
}
