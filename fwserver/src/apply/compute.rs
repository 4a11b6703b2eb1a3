//! Working out, with the other servers, what a patch or a lapse does to our shares.
//!
//! An adjustment holds a share of each entry's step in count. Adding it to the entry's cells is
//! local; each cell's new bit, `[count >= 1]`, then takes a secure comparison.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use blindwall_filter::{Geometry, Pseudonym};
use blindwall_mpc::{Context, Gf251, slice};
use blindwall_protocol::encode;
use blindwall_protocol::layout::{Offsets, PAGE};
use blindwall_protocol::message::{PeerMessage, Session, Write};

use crate::agreed::{Decided, Work};
use crate::peers::Exchange;
use crate::server::Server;
use crate::store::{Change, Undoing};

/// How often we ask our peers to repeat what we may have missed.
const ASK_AGAIN: Duration = Duration::from_millis(300);

/// The change that takes our shares to a decided version. It waits for peers without limit.
pub async fn change(server: &Server, decided: &Decided) -> Result<Change> {
    let head = decided.head();
    let mut exchange = Exchange::open(server, Session::Update(head.version), None)
        .context("it is already running")?;
    // Other randomness after a crash would open the same masked counts a second way.
    let rng = server.node.identity.replayable_rng(&encode(&(head.version, head.update)));
    let mut context =
        Context::new(server.me, server.node.cluster.scheme.parties(), &mut exchange, rng);
    let mut draft = Draft {
        server,
        geometry: head.deal.layout.geometry,
        offsets: head.deal.layout.offsets(server.lanes()),
        cells: BTreeMap::new(),
        change: Change::default(),
    };
    let result = tokio::select! {
        biased;
        result = draft.work(&mut context, decided) => result,
        never = ask_again(server, head.version) => never,
    };
    server.note_liars(context.liars());
    result?;

    let cells = draft.cells.iter().map(|(&offset, share)| Write {
        offset: offset as u64,
        bytes: Gf251::as_bytes(share).to_vec(),
    });
    draft.change.writes.extend(cells);
    Ok(draft.change)
}

async fn ask_again(server: &Server, version: u64) -> ! {
    // Peers that are already there will send nothing unasked.
    if server.others().all(|peer| server.peers.applied(peer) < Some(version)) {
        tokio::time::sleep(ASK_AGAIN).await;
    }
    loop {
        server.broadcast(&PeerMessage::Resend(version));
        tokio::time::sleep(ASK_AGAIN).await;
    }
}

struct Draft<'a> {
    server: &'a Server,
    geometry: Geometry,
    offsets: Offsets,
    /// The new shares of bits and counts, by offset.
    cells: BTreeMap<usize, Vec<Gf251>>,
    change: Change,
}

impl Draft<'_> {
    async fn work(&mut self, context: &mut Context<'_>, decided: &Decided) -> Result<()> {
        match &decided.work {
            Work::Patch { bans, cancelled, shares } => {
                let pages = &decided.head().rewritten;
                ensure!(
                    pages.len() == shares.pages.len() && bans.len() == shares.undoings.len(),
                    "its parts differ in number"
                );
                for (&page, bytes) in pages.iter().zip(&shares.pages) {
                    let place = self
                        .offsets
                        .page(page)
                        .filter(|_| bytes.len() == PAGE && Gf251::from_bytes(bytes).is_some());
                    let offset = place.context("a page is malformed")?.start as u64;
                    self.change.writes.push(Write { offset, bytes: bytes.clone() });
                }
                self.change.undoings.extend(cancelled.iter().map(|&id| (id, None)));
                let added = shares.undoings.iter().map(|undoing| Some(Arc::new(undoing.clone())));
                self.change.undoings.extend(bans.iter().copied().zip(added));
                self.adjust(context, &decided.head().touched, &shares.adjustment).await
            }
            Work::Lapse(bans) => {
                for ban in bans {
                    let undoing: Option<Undoing> = {
                        let held = self.server.held.read();
                        held.current
                            .as_ref()
                            .and_then(|shares| shares.undoings.get(&ban.id).cloned())
                    };
                    self.adjust(
                        context,
                        &ban.entries,
                        &undoing.context("a ban's undoing is missing")?,
                    )
                    .await?;
                    self.change.undoings.insert(ban.id, None);
                }
                Ok(())
            }
            Work::Hold | Work::Deal | Work::Unknown => Ok(()),
        }
    }

    async fn adjust(
        &mut self,
        context: &mut Context<'_>,
        entries: &[Pseudonym],
        adjustment: &[u8],
    ) -> Result<()> {
        let (scheme, lanes) = (&self.server.node.cluster.scheme, self.server.lanes());
        let (steps, material) = adjustment
            .split_at_checked(entries.len() * lanes)
            .context("its shares are too short")?;
        let steps = Gf251::from_bytes(steps).context("its shares are malformed")?;

        let mut cells = Vec::new();
        for (&entry, step) in entries.iter().zip(steps.chunks(lanes)) {
            for cell in self.geometry.cells_of(entry) {
                slice::add(self.count(cell)?, step);
                cells.push(cell);
            }
        }
        // Read after every addition, as entries may share a cell.
        let counts = cells.iter().flat_map(|&cell| &self.cells[&self.offsets.count(cell).start]);
        let bits = scheme.nonzero(context, &counts.copied().collect::<Vec<_>>(), material).await?;
        for (cell, bit) in cells.into_iter().zip(bits.chunks(lanes)) {
            self.cells.insert(self.offsets.bit(cell).start, bit.to_vec());
        }
        Ok(())
    }

    /// Our share of a cell's count, as the draft has it so far.
    fn count(&mut self, cell: usize) -> Result<&mut Vec<Gf251>> {
        let (place, held) = (self.offsets.count(cell), self.server.held.read());
        let stored = held
            .current
            .as_ref()
            .and_then(|shares| Gf251::from_bytes(&shares.bytes()[place.clone()]));
        let stored = stored.context("a stored count is no field element")?;
        Ok(self.cells.entry(place.start).or_insert_with(|| stored.to_vec()))
    }
}
