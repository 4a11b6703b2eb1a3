//! One deal's shares in memory, with a short history of the versions before.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_filter::{Adjustment, Place, Probes, ServersKey};
use blindwall_mpc::Gf251;
use blindwall_protocol::Version;
use blindwall_protocol::deal::DealId;
use blindwall_protocol::layout::{Layout, Offsets};
use blindwall_protocol::message::Write;
use blindwall_protocol::update::TimerId;
use borsh::{BorshDeserialize, BorshSerialize};
use memmap2::{Advice, MmapMut};
use xxhash_rust::xxh3::xxh3_64_with_seed;
use zeroize::Zeroizing;

/// How long a superseded version still answers lookups.
pub const SUPERSEDED: Duration = Duration::from_secs(2);

/// How much history is kept beyond that, for a long read of the ledger or a peer's repair.
const HISTORY_BYTES: usize = 8 << 20;

/// The unit of checksums and of rewriting the file.
pub const BLOCK: usize = 4096;

/// Our share of the adjustment that undoes a timed rule.
pub type Undoing = Arc<Adjustment>;

/// What takes the shares from one version to the next.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Diff {
    pub writes: Vec<Write>,
    /// Each changed timer's undoing, or none when it is gone.
    pub undoings: BTreeMap<TimerId, Option<Undoing>>,
}

/// What a [`Diff`] overwrote, so that the version before it can still be read.
struct Overwritten {
    /// The old bytes, after their offset.
    bytes: Vec<(usize, Zeroizing<Vec<u8>>)>,
    undoings: BTreeMap<TimerId, Option<Undoing>>,
    when: Instant,
}

impl Overwritten {
    fn size(&self) -> usize {
        let bytes = self.bytes.iter().map(|(_, bytes)| 64 + bytes.len());
        let undoings = self.undoings.values().flatten().map(|undoing| undoing.as_bytes().len());
        64 + bytes.chain(undoings).sum::<usize>()
    }
}

pub struct Shares {
    pub deal: DealId,
    pub layout: Layout,
    pub version: Version,
    pub undoings: BTreeMap<TimerId, Undoing>,
    offsets: Offsets,
    memory: MmapMut,
    /// The sum of the blocks' hashes, so that a patch rehashes only what it touches.
    checksum: u64,
    /// One for each recent version, oldest first.
    history: VecDeque<Overwritten>,
    history_size: usize,
}

impl Shares {
    /// All zeros, to be [`fill`](Self::fill)ed and then [`rehash`](Self::rehash)ed.
    pub fn blank(deal: DealId, layout: Layout, lanes: usize) -> io::Result<Self> {
        let offsets = layout.offsets(lanes);
        let memory = MmapMut::map_anon(offsets.size())?;
        // Lookups are random reads, which miss the TLB on small pages. Both hints are optional.
        let _ = (memory.advise(Advice::HugePage), memory.advise(Advice::DontDump));

        Ok(Self {
            deal,
            layout,
            version: Version::GENESIS,
            undoings: BTreeMap::new(),
            offsets,
            memory,
            checksum: 0,
            history: VecDeque::new(),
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

    /// Where a write goes, unless it is out of bounds.
    fn place(&self, write: &Write) -> Option<Range<usize>> {
        let start = usize::try_from(write.offset).ok()?;
        let end =
            start.checked_add(write.elements.len()).filter(|&end| end <= self.memory.len())?;
        Some(start..end)
    }

    /// Writes without history or checksum, and says where.
    pub fn fill(&mut self, write: &Write) -> Option<Range<usize>> {
        let place = self.place(write)?;
        self.memory[place.clone()].copy_from_slice(write.elements.as_bytes());
        Some(place)
    }

    /// Applies a diff without history or checksum, and says where it wrote.
    pub fn replay(&mut self, diff: &Diff) -> Option<Vec<Range<usize>>> {
        for (&id, undoing) in &diff.undoings {
            match undoing {
                Some(undoing) => self.undoings.insert(id, undoing.clone()),
                None => self.undoings.remove(&id),
            };
        }
        diff.writes.iter().map(|write| self.fill(write)).collect()
    }

    pub fn checksum(&self) -> u64 {
        self.checksum
    }

    pub fn rehash(&mut self) {
        self.checksum = self.hash(blocks(0..self.memory.len()));
    }

    /// Moves to the next version. Nothing changes if any write is bad.
    pub fn advance(&mut self, diff: &Diff, now: Instant) -> Option<()> {
        let places: Vec<_> =
            diff.writes.iter().map(|write| self.place(write)).collect::<Option<_>>()?;
        let touched: BTreeSet<_> = places.iter().cloned().flat_map(blocks).collect();
        let old_bytes = |place: Range<usize>| (place.start, self.memory[place].to_vec().into());
        let overwritten = Overwritten {
            bytes: places.into_iter().map(old_bytes).collect(),
            undoings: diff
                .undoings
                .keys()
                .map(|id| (*id, self.undoings.get(id).cloned()))
                .collect(),
            when: now,
        };

        let before = self.hash(touched.iter().copied());
        self.replay(diff)?;
        let after = self.hash(touched.into_iter());
        self.checksum = self.checksum.wrapping_sub(before).wrapping_add(after);
        self.version = self.version.next();

        self.history_size += overwritten.size();
        self.history.push_back(overwritten);
        while self.history_size > HISTORY_BYTES
            && let Some(oldest) =
                self.history.pop_front_if(|oldest| now.duration_since(oldest.when) > SUPERSEDED)
        {
            self.history_size -= oldest.size();
        }
        Some(())
    }

    /// Whether a lookup may name this version.
    pub fn answers(&self, version: Version, now: Instant) -> bool {
        self.since(version).is_some_and(|mut since| {
            since.next().is_none_or(|next| now.duration_since(next.when) < SUPERSEDED)
        })
    }

    /// Some bytes as they were at a version.
    pub fn read(&self, version: Version, range: Range<usize>) -> Option<Vec<u8>> {
        let mut bytes = self.memory.get(range.clone())?.to_vec();
        for (offset, old) in self.since(version)?.rev().flat_map(|overwritten| &overwritten.bytes) {
            let start = range.start.max(*offset);
            let end = range.end.min(offset + old.len());
            if start < end {
                bytes[start - range.start..end - range.start]
                    .copy_from_slice(&old[start - offset..end - offset]);
            }
        }
        Some(bytes)
    }

    /// Our share of one of the filter's slots, now.
    pub fn slot(&self, slot: usize) -> Option<Vec<Gf251>> {
        Some(Gf251::from_bytes(self.memory.get(self.offsets.slot(slot))?)?.to_vec())
    }

    /// The servers' key, which a deal of format 1 lacks.
    pub fn key(&self) -> Option<ServersKey> {
        let stored = &self.memory[self.offsets.key()];
        (!stored.is_empty()).then(|| ServersKey::new(stored))
    }

    /// Our repair seeds, end to end. A deal of format 1 has none.
    pub fn seeds(&self) -> &[u8] {
        &self.memory[self.offsets.seeds()]
    }

    /// A timer's undoing as it was at a version.
    pub fn undoing(&self, version: Version, id: TimerId) -> Option<Undoing> {
        let then =
            self.since(version)?.find_map(|overwritten| overwritten.undoings.get(&id).cloned());
        then.unwrap_or_else(|| self.undoings.get(&id).cloned())
    }

    /// Our shares of what these probes read, at a version.
    pub fn probes(&self, version: Version, places: &[Place]) -> Option<Probes> {
        let filter = self.layout.filter;
        if version == self.version {
            return Some(filter.read(&self.memory, self.offsets.lanes(), places));
        }
        // Newest first, so that the oldest bytes of a slot are the ones that stay.
        let old = self.since(version)?.rev().flat_map(|overwritten| &overwritten.bytes);
        let then: HashMap<usize, &[u8]> =
            old.map(|(offset, bytes)| (*offset, &bytes[..])).collect();
        Some(filter.read_with(&self.memory, self.offsets.lanes(), places, |slot| {
            let place = self.offsets.slot(slot);
            then.get(&place.start).copied().unwrap_or(&self.memory[place])
        }))
    }

    /// What each version after this one overwrote, oldest first. None if the history is too short.
    fn since(&self, version: Version) -> Option<impl DoubleEndedIterator<Item = &Overwritten>> {
        Some(self.history.range(self.history.len().checked_sub(self.version.since(version)?)?..))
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
        // A volatile write of each byte would take seconds for a large filter, and any write to a
        // page that was never used would make the system provide it.
        for block in
            self.memory.chunks_mut(BLOCK).filter(|block| **block != [0; BLOCK][..block.len()])
        {
            block.fill(0);
        }
        std::hint::black_box(&mut self.memory);
    }
}

/// The blocks that a range of bytes touches.
pub fn blocks(bytes: Range<usize>) -> Range<usize> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}
