//! One deal's shares in memory, with a short history of the versions before.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_filter::Pseudonym;
use blindwall_mpc::Gf251;
use blindwall_protocol::head::DealId;
use blindwall_protocol::layout::{Layout, Offsets};
use blindwall_protocol::message::Write;
use blindwall_protocol::update::BanId;
use borsh::{BorshDeserialize, BorshSerialize};
use memmap2::{Advice, MmapMut};
use xxhash_rust::xxh3::xxh3_64_with_seed;
use zeroize::Zeroize;

/// How long a superseded version still answers lookups.
pub const SUPERSEDED: Duration = Duration::from_secs(2);

/// How much history is kept beyond that, for a long read of the ledger or a peer's repair.
const HISTORY_BYTES: usize = 8 << 20;

/// The unit of checksums and of rewriting the file.
pub const BLOCK: usize = 4096;

/// Our share of the adjustment that undoes a timed ban.
pub type Undoing = Arc<Vec<u8>>;

/// The difference between two versions.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Change {
    pub writes: Vec<Write>,
    /// Each changed ban's undoing, or none when it is gone.
    pub undoings: BTreeMap<BanId, Option<Undoing>>,
}

impl Change {
    fn size(&self) -> usize {
        let writes = self.writes.iter().map(|write| 64 + write.bytes.len());
        64 + writes
            .chain(self.undoings.values().flatten().map(|undoing| undoing.len()))
            .sum::<usize>()
    }
}

pub struct Shares {
    pub deal: DealId,
    pub layout: Layout,
    pub version: u64,
    pub undoings: BTreeMap<BanId, Undoing>,
    offsets: Offsets,
    memory: MmapMut,
    /// The sum of the blocks' hashes, so that a patch rehashes only what it touches.
    checksum: u64,
    /// The way back from each version, oldest first, and when that version was made.
    history: VecDeque<(Change, Instant)>,
    history_size: usize,
}

impl Shares {
    /// All zeros, to be [`fill`](Self::fill)ed and then [`rehash`](Self::rehash)ed.
    pub fn blank(deal: DealId, layout: Layout, lanes: usize) -> io::Result<Self> {
        let offsets = layout.offsets(lanes);
        let memory = MmapMut::map_anon(offsets.size())?;
        // Lookups are random reads, which miss the TLB on small pages. Both hints are optional.
        let _ = (memory.advise(Advice::HugePage), memory.advise(Advice::DontDump));
        let (undoings, history) = Default::default();
        Ok(Self {
            deal,
            layout,
            version: 0,
            undoings,
            offsets,
            memory,
            checksum: 0,
            history,
            history_size: 0,
        })
    }

    pub fn offsets(&self) -> Offsets {
        self.offsets
    }

    pub fn bytes(&self) -> &[u8] {
        &self.memory
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.memory
    }

    /// Where a write goes, unless it is out of bounds or holds anything but field elements.
    pub fn place(&self, write: &Write) -> Option<Range<usize>> {
        let start = usize::try_from(write.offset).ok()?;
        let end = start.checked_add(write.bytes.len()).filter(|&end| end <= self.memory.len())?;
        Gf251::from_bytes(&write.bytes).map(|_| start..end)
    }

    /// Writes without history or checksum, and says where.
    pub fn fill(&mut self, write: &Write) -> Option<Range<usize>> {
        let place = self.place(write)?;
        self.memory[place.clone()].copy_from_slice(&write.bytes);
        Some(place)
    }

    pub fn checksum(&self) -> u64 {
        self.checksum
    }

    pub fn rehash(&mut self) {
        self.checksum = self.hash(blocks(0..self.memory.len()));
    }

    /// Moves to the next version. Nothing changes if any write is bad.
    pub fn advance(&mut self, change: &Change, now: Instant) -> Option<()> {
        let places: Vec<_> =
            change.writes.iter().map(|write| self.place(write)).collect::<Option<_>>()?;
        let touched: BTreeSet<_> = places.iter().cloned().flat_map(blocks).collect();
        let before = self.hash(touched.iter().copied());

        let old = |place: &Range<usize>| Write {
            offset: place.start as u64,
            bytes: self.memory[place.clone()].to_vec(),
        };
        let mut back =
            Change { writes: places.iter().map(old).collect(), undoings: BTreeMap::new() };
        for (write, place) in change.writes.iter().zip(places) {
            self.memory[place].copy_from_slice(&write.bytes);
        }
        for (&id, undoing) in &change.undoings {
            back.undoings.insert(id, self.set_undoing(id, undoing.clone()));
        }
        self.checksum =
            self.checksum.wrapping_sub(before).wrapping_add(self.hash(touched.into_iter()));
        self.version += 1;

        self.history_size += back.size();
        self.history.push_back((back, now));
        while self.history_size > HISTORY_BYTES
            && let Some((oldest, _)) =
                self.history.pop_front_if(|(_, made)| now.duration_since(*made) > SUPERSEDED)
        {
            self.history_size -= oldest.size();
        }
        Some(())
    }

    /// Gives back the undoing that was there.
    pub fn set_undoing(&mut self, id: BanId, undoing: Option<Undoing>) -> Option<Undoing> {
        match undoing {
            Some(undoing) => self.undoings.insert(id, undoing),
            None => self.undoings.remove(&id),
        }
    }

    /// Whether a lookup may name this version.
    pub fn answers(&self, version: u64) -> bool {
        self.since(version).is_some_and(|mut since| {
            since.next().is_none_or(|(_, made)| made.elapsed() < SUPERSEDED)
        })
    }

    /// Some bytes as they were at a version.
    pub fn read(&self, version: u64, range: Range<usize>) -> Option<Vec<u8>> {
        let mut bytes = self.memory.get(range.clone())?.to_vec();
        for write in self.since(version)?.rev().flat_map(|(back, _)| &back.writes) {
            let offset = write.offset as usize;
            let (start, end) =
                (offset.max(range.start), (offset + write.bytes.len()).min(range.end));
            if start < end {
                bytes[start - range.start..end - range.start]
                    .copy_from_slice(&write.bytes[start - offset..end - offset]);
            }
        }
        Some(bytes)
    }

    /// A ban's undoing as it was at a version.
    pub fn undoing(&self, version: u64, id: BanId) -> Option<Undoing> {
        let then = self.since(version)?.find_map(|(back, _)| back.undoings.get(&id).cloned());
        then.unwrap_or_else(|| self.undoings.get(&id).cloned())
    }

    /// Our shares of the bits in each pseudonym's cells at a version, one pseudonym after another.
    pub fn bits(&self, version: u64, pseudonyms: &[Pseudonym]) -> Option<Vec<u8>> {
        let (geometry, lanes) = (self.layout.geometry, self.offsets.bit(0).len());
        let mut bits = Vec::with_capacity(pseudonyms.len() * geometry.hashes() * lanes);
        if version == self.version && lanes == 1 {
            // The common case: nothing here depends on a load, so the cache misses overlap.
            let memory = &self.memory[..geometry.cells()];
            pseudonyms.iter().for_each(|&pseudonym| {
                bits.extend(geometry.cells_of(pseudonym).map(|cell| memory[cell]))
            });
            return Some(bits);
        }
        let writes = self.since(version)?.rev().flat_map(|(back, _)| &back.writes);
        let then: HashMap<usize, &[u8]> =
            writes.map(|write| (write.offset as usize, &write.bytes[..])).collect();
        for cell in pseudonyms.iter().flat_map(|&pseudonym| geometry.cells_of(pseudonym)) {
            let place = self.offsets.bit(cell);
            bits.extend_from_slice(then.get(&place.start).copied().unwrap_or(&self.memory[place]));
        }
        Some(bits)
    }

    /// The way back from every version after this one, oldest first.
    fn since(&self, version: u64) -> Option<impl DoubleEndedIterator<Item = &(Change, Instant)>> {
        let steps = usize::try_from(self.version.checked_sub(version)?).ok()?;
        Some(self.history.range(self.history.len().checked_sub(steps)?..))
    }

    fn hash(&self, blocks: impl Iterator<Item = usize>) -> u64 {
        blocks
            .map(|block| xxh3_64_with_seed(self.block(block), block as u64))
            .fold(0, u64::wrapping_add)
    }

    pub fn block(&self, block: usize) -> &[u8] {
        &self.memory[block * BLOCK..self.memory.len().min((block + 1) * BLOCK)]
    }
}

impl Drop for Shares {
    fn drop(&mut self) {
        // A volatile write of each byte would take seconds for a large filter.
        self.memory.fill(0);
        std::hint::black_box(&mut self.memory);
        self.history
            .iter_mut()
            .flat_map(|(back, _)| &mut back.writes)
            .for_each(|write| write.bytes.zeroize());
        self.undoings.values_mut().filter_map(Arc::get_mut).for_each(Zeroize::zeroize);
    }
}

/// The blocks that a range of bytes touches.
pub fn blocks(bytes: Range<usize>) -> Range<usize> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}
