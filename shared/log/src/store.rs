//! The log's two files, both of mode 0600.
//!
//! # Format
//!
//! Integers are little-endian. A file is the 8 bytes `blindlog`, a `u32` format version (1), and
//! then records. A record is a `u32` length, the first 16 bytes of the payload's BLAKE3 hash, and
//! the payload, in Borsh. The first payload is the cluster's digest. The others are:
//!
//! | File | Payloads |
//! |---|---|
//! | `entries` | a [`Kept::Snapshot`] if pruned, then a [`Kept::Decided`] for each later height |
//! | `journal` | a height (`u64`) and an [`Input`], for each input taken; only the last height counts |
//!
//! # Crashes and damage
//!
//! The journal is synced before a signature leaves the server, and `entries` before a decision is
//! acted on. So a height of one round costs at most three syncs, and nothing has depended on a torn
//! end. The journal is emptied by a decision that finds it past 1 MiB, and a prune leaves only the
//! height in progress. A file that must lose its beginning is written anew as `NAME.new`, synced
//! and renamed.
//!
//! A file is cut at its first record that is damaged or does not follow the last, and peers supply the lost items. The journal
//! outlives such a loss, so the server still honours its votes at the height in progress.

use std::fs::DirBuilder;
use std::mem;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use blindwall_protocol::Digest;
use blindwall_protocol::commit::Commit;
use borsh::{BorshDeserialize, BorshSerialize};
use tracing::warn;

use crate::agreement::Input;
use crate::records::{Records, START, disk, sync_parent};
use crate::wire::Message;
use crate::{Application, Error, Item};

/// The most items in an answer to a fetch.
const BATCH: usize = 64;
/// The most bytes in an answer of several items.
const BATCH_BYTES: u64 = 4 << 20;
/// The most bytes of decided heights in the journal. Cutting a file costs more than a sync.
pub const STALE_BYTES: u64 = 1 << 20;

/// The decided items.
pub struct Store {
    file: Records,
    /// The height of the snapshot, or 0.
    base: u64,
    /// Where each item after the snapshot begins.
    offsets: Vec<u64>,
}

/// The inputs of the height in progress.
pub struct Journal {
    file: Records,
    /// Where they begin. The inputs before belong to decided heights.
    start: u64,
}

/// Written from borrowed parts, and read into owned ones.
#[derive(BorshSerialize, BorshDeserialize)]
enum Kept<S = Vec<u8>, D = (Commit, Item)> {
    Snapshot(u64, S),
    Decided(D),
}

type Borrowed<'a> = Kept<&'a [u8], &'a (Commit, Item)>;

impl Store {
    /// Opens the store, and plays it to the application.
    pub fn open(dir: &Path, cluster: Digest, app: &mut impl Application) -> Result<Self, Error> {
        if !dir.is_dir() {
            DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(disk(dir))?;
            sync_parent(dir)?;
        }
        let (mut base, mut offsets) = (0, Vec::new());
        let file = Records::open(dir.join("entries"), cluster, |offset, kept: Kept| match kept {
            Kept::Snapshot(height, bytes) if offset == START && app.restore(height, &bytes) => {
                base = height;
                true
            }
            Kept::Decided((commit, item))
                if commit.height == base + offsets.len() as u64 + 1
                    && app.following(&[&item]) == 1 =>
            {
                app.decide(&item, &commit);
                offsets.push(offset);
                true
            }
            _ => false,
        })?;
        Ok(Self { file, base, offsets })
    }

    /// The last decided height.
    pub fn decided(&self) -> u64 {
        self.base + self.offsets.len() as u64
    }

    /// Durably adds the next items.
    pub fn append(&mut self, decided: &[(Commit, Item)]) -> Result<(), Error> {
        for decision in decided {
            self.offsets.push(self.file.append(&Borrowed::Decided(decision))?);
        }
        self.file.sync()
    }

    /// Durably replaces the items up to `height` by a snapshot, unless there is a later one.
    pub fn rebase(&mut self, height: u64, snapshot: &[u8]) -> Result<(), Error> {
        if height < self.base.max(1) {
            return Ok(());
        }
        let kept = self.offsets_from(height.saturating_add(1)).to_vec();
        self.offsets = self.file.replace(|new, old| {
            new.append(&Borrowed::Snapshot(height, snapshot))?;
            let Some(&first) = kept.first() else { return Ok(Vec::new()) };
            let start = new.append_from(old, first)?;
            Ok(kept.iter().map(|offset| offset - first + start).collect())
        })?;
        self.base = height;
        Ok(())
    }

    /// The answer to a peer that needs the items from `height` on.
    pub fn fetch(&self, height: u64) -> Result<Option<Message>, Error> {
        if height <= self.base {
            return Ok(match self.read(START)? {
                Some((Kept::Snapshot(base, bytes), _)) => Some(Message::Snapshot(base, bytes)),
                _ => None,
            });
        }
        let offsets = self.offsets_from(height);
        let mut batch = Vec::new();
        for &offset in offsets.iter().take(BATCH) {
            match self.read(offset)? {
                Some((Kept::Decided(decision), end))
                    if batch.is_empty() || end - offsets[0] <= BATCH_BYTES =>
                {
                    batch.push(decision);
                }
                _ => break,
            }
        }
        Ok((!batch.is_empty()).then_some(Message::Decided(batch)))
    }

    fn offsets_from(&self, height: u64) -> &[u64] {
        let index = usize::try_from(height - self.base - 1).ok();
        index.and_then(|index| self.offsets.get(index..)).unwrap_or_default()
    }

    fn read(&self, offset: u64) -> Result<Option<(Kept, u64)>, Error> {
        let record = self.file.read(offset)?;
        if record.is_none() && self.decided() > 0 {
            warn!(offset, "a decided item is damaged on disk; restart to fetch it from peers");
        }
        Ok(record)
    }
}

impl Journal {
    /// Opens the journal, and returns its last height (0 if empty) with that height's inputs.
    pub fn open(dir: &Path, cluster: Digest) -> Result<(Self, u64, Vec<Input>), Error> {
        let (mut height, mut inputs, mut start) = (0, Vec::new(), START);
        let file =
            Records::open(dir.join("journal"), cluster, |offset, (at, input): (u64, Input)| {
                // Emptying is not synced, so after a power cut an older height may show through.
                if at < height {
                    return false;
                }
                if at > height {
                    (height, inputs, start) = (at, Vec::new(), offset);
                }
                inputs.push(input);
                true
            })?;
        Ok((Self { file, start }, height, inputs))
    }

    /// Durably adds inputs.
    pub fn append(&mut self, height: u64, inputs: &[Input]) -> Result<(), Error> {
        write_inputs(&mut self.file, height, inputs)?;
        self.file.sync()
    }

    /// Durably replaces all inputs.
    pub fn replace(&mut self, height: u64, inputs: &[Input]) -> Result<(), Error> {
        self.start = START;
        self.file.replace(|new, _| write_inputs(new, height, inputs))
    }

    /// Notes that the height in progress is durably decided.
    pub fn finish(&mut self) -> Result<(), Error> {
        self.start = self.file.end();
        if self.start > STALE_BYTES { self.trim() } else { Ok(()) }
    }

    /// Drops the inputs of decided heights.
    pub fn trim(&mut self) -> Result<(), Error> {
        match mem::replace(&mut self.start, START) {
            START => Ok(()),
            start if start == self.file.end() => self.file.truncate(START),
            start => self.file.replace(|new, old| new.append_from(old, start).map(drop)),
        }
    }
}

fn write_inputs(file: &mut Records, height: u64, inputs: &[Input]) -> Result<(), Error> {
    inputs.iter().try_for_each(|input| file.append(&(height, input)).map(drop))
}
