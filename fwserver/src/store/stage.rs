//! Deals that an admin has sent and the log has not yet decided.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, Weak};

use blindwall_filter::Adjustment;
use blindwall_protocol::Version;
use blindwall_protocol::head::{DealId, Head};
use blindwall_protocol::layout::Layout;
use blindwall_protocol::message::{Refusal, Write};
use blindwall_protocol::update::{MAX_TIMERS, TimerId};
use tokio::sync::Notify;

use super::disk::{Disk, Stored};
use super::folder::{Files, Folder};
use super::shares::Shares;
use crate::threads::lock;

/// The most deals being staged at once, and the most kept for admins that went away.
const MAX_STAGES: usize = 4;

/// The most bytes of undoings in a stage: twice what the pending timers may need.
const MAX_UNDOING_BYTES: usize = 2 << 30;

pub struct Stages {
    folder: Arc<Folder>,
    lanes: usize,
    live: Mutex<HashMap<DealId, Weak<Stage>>>,
    /// Fires when a stage has been made durable.
    pub persisted: Notify,
}

/// A deal on its way in. It lives as long as its admin's connection, and then only on disk, and
/// only if it was made durable.
pub struct Stage {
    files: Files,
    /// None once the applier has taken it.
    progress: Mutex<Option<Progress>>,
}

struct Progress {
    shares: Shares,
    disk: Option<Disk>,
    durable: bool,
}

impl Stages {
    pub fn new(folder: Arc<Folder>, lanes: usize) -> Self {
        Self { folder, lanes, live: Mutex::default(), persisted: Notify::new() }
    }

    /// Makes room for a deal. A connection's `previous` stage goes, and no other takes its place first.
    pub fn begin(
        &self,
        deal: DealId,
        layout: Layout,
        previous: Option<Arc<Stage>>,
    ) -> Result<Arc<Stage>, Refusal> {
        let mut live = lock(&self.live);
        drop(previous);
        live.retain(|_, stage| stage.strong_count() > 0);
        if !layout.is_within_limits() || live.contains_key(&deal) {
            return Err(Refusal::Malformed);
        }
        if live.len() >= MAX_STAGES {
            return Err(Refusal::Busy);
        }
        let shares = Shares::blank(deal, layout, self.lanes).map_err(refuse)?;
        let progress = Mutex::new(Some(Progress { shares, disk: None, durable: false }));
        let stage = Arc::new(Stage { files: self.folder.staged(&hex::encode(deal.0)), progress });
        live.insert(deal, Arc::downgrade(&stage));
        Ok(stage)
    }

    /// The shares that were staged for the head's deal, from memory or else from disk.
    pub fn take(&self, head: &Head) -> Option<Stored> {
        let fits =
            |shares: &Shares| (shares.version, shares.layout) == (head.dealt, head.deal.layout);
        let Some(stage) = self.get(head.deal.id) else {
            let (stored, _) =
                Disk::open(self.folder.staged(&hex::encode(head.deal.id.0)), self.lanes).ok()?;
            return fits(&stored.shares).then_some(stored);
        };
        let progress =
            lock(&stage.progress).take_if(|progress| progress.durable && fits(&progress.shares))?;
        Some(Stored { shares: progress.shares, disk: progress.disk? })
    }

    /// Removes the files of stages that no admin is sending and that the log can no longer choose.
    pub fn sweep(&self, head: &Head) -> io::Result<()> {
        let mut undecided = Vec::new();
        for (name, files) in self.folder.all_staged()? {
            let deal = hex::FromHex::from_hex(name).map(DealId).ok();
            if deal.is_some_and(|deal| self.get(deal).is_some()) {
                continue;
            }
            match Disk::first_version(&files) {
                Some(version) if version > head.version => {
                    undecided.push((files.journal.metadata()?.modified()?, files))
                }
                _ => files.remove(),
            }
        }
        undecided.sort_by_key(|(modified, _)| *modified);
        undecided.iter().rev().skip(MAX_STAGES).for_each(|(_, files)| files.remove());
        Ok(())
    }

    fn get(&self, deal: DealId) -> Option<Arc<Stage>> {
        lock(&self.live).get(&deal)?.upgrade()
    }
}

impl Stage {
    pub fn write(&self, writes: &[Write]) -> Result<(), Refusal> {
        self.change(|progress| {
            for write in writes {
                let place = progress.shares.fill(write).ok_or(Refusal::Malformed)?;
                progress.disk.iter_mut().for_each(|disk| disk.touch(place.clone()));
            }
            Ok(())
        })
    }

    pub fn add_undoings(&self, undoings: Vec<(TimerId, Adjustment)>) -> Result<(), Refusal> {
        self.change(|progress| {
            let kept = &mut progress.shares.undoings;
            kept.extend(undoings.into_iter().map(|(id, undoing)| (id, Arc::new(undoing))));
            let bytes: usize = kept.values().map(|undoing| undoing.as_bytes().len()).sum();
            if kept.len() > 2 * MAX_TIMERS || bytes > MAX_UNDOING_BYTES {
                kept.clear();
                return Err(Refusal::Malformed);
            }
            Ok(())
        })
    }

    /// Makes the stage durable. This waits for the disk.
    pub fn persist(&self, version: Version, timers: &[TimerId]) -> Result<(), Refusal> {
        self.change(|Progress { shares, disk, durable }| {
            shares.undoings.retain(|id, _| timers.binary_search(id).is_ok());
            if shares.undoings.len() != timers.len() {
                return Err(Refusal::Malformed);
            }
            shares.version = version;
            shares.rehash();
            match disk {
                Some(disk) => disk.checkpoint(shares, Vec::new()).map_err(refuse)?,
                None => *disk = Some(Disk::create(self.files.clone(), shares).map_err(refuse)?),
            }
            *durable = true;
            Ok(())
        })
    }

    fn change(
        &self,
        change: impl FnOnce(&mut Progress) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let mut progress = lock(&self.progress);
        let progress = progress.as_mut().ok_or(Refusal::Superseded)?;
        progress.durable = false;
        change(progress)
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        let (Some(progress), files) = (lock(&self.progress).take(), self.files.clone()) else {
            return;
        };
        // Wiping and unlinking are slow, and this may be the thread that answers lookups.
        std::thread::spawn(move || {
            if !progress.durable {
                files.remove();
            }
            drop(progress);
        });
    }
}

fn refuse(error: io::Error) -> Refusal {
    tracing::error!(%error, "cannot stage a deal");
    Refusal::Storage
}
