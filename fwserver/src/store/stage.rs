//! Deals that an owner has sent and the log has not yet decided.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, Weak};

use blindwall_filter::Adjustment;
use blindwall_protocol::Version;
use blindwall_protocol::deal::DealId;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::head::Head;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::message::{Refusal, Write};
use blindwall_protocol::update::{MAX_TIMERS, TimerId};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::disk::{Disk, Stored};
use super::folder::{Files, Folder};
use super::shares::Shares;
use crate::threads::lock;

/// The most deals being staged at once, and the most kept for owners that went away.
const MAX_STAGES: usize = 4;

/// What a vault lets one stage take up.
#[derive(Clone, Copy)]
pub struct Room {
    /// The vault's limit.
    pub entries: u32,
    pub undoing_bytes: usize,
}

pub struct Stages {
    folder: Arc<Folder>,
    lanes: usize,
    known: Mutex<Known>,
    /// Held while files are swept, so that none is removed after the applier has claimed it.
    sweeping: Mutex<()>,
    memory: Arc<Semaphore>,
    /// Fires when a stage has been made durable.
    pub persisted: Notify,
}

#[derive(Default)]
struct Known {
    live: HashMap<DealId, Weak<Stage>>,
    /// The deal that the applier took last. It may still be reading the files, so no owner may touch them.
    taken: Option<DealId>,
}

/// The right to hold one stage in memory. It lasts until that has been wiped, so that an owner
/// cannot begin stages faster than they are given back.
pub struct Allotment {
    _permit: OwnedSemaphorePermit,
}

/// A deal on its way in. It lives as long as its owner's connection, and then only on disk, and
/// only if it was made durable.
pub struct Stage {
    files: Files,
    room: Room,
    /// None once the applier has taken it.
    progress: Mutex<Option<Progress>>,
}

struct Progress {
    shares: Shares,
    disk: Option<Disk>,
    durable: bool,
    _allotment: Allotment,
}

impl Stages {
    pub fn new(folder: Arc<Folder>, lanes: usize) -> Self {
        Self {
            folder,
            lanes,
            known: Mutex::default(),
            sweeping: Mutex::default(),
            memory: Semaphore::new(2 * MAX_STAGES).into(),
            persisted: Notify::new(),
        }
    }

    /// Waits until few enough stages are still being wiped.
    pub async fn allot(&self) -> Allotment {
        Allotment {
            _permit: self.memory.clone().acquire_owned().await.expect("it is never closed"),
        }
    }

    /// Makes room for a deal. A connection's `previous` stage goes, and no other takes its place first.
    pub fn begin(
        &self,
        deal: DealId,
        layout: Layout,
        room: Room,
        allotment: Allotment,
        previous: Option<Arc<Stage>>,
    ) -> Result<Arc<Stage>, Refusal> {
        let Known { live, taken } = &mut *lock(&self.known);
        drop(previous);
        live.retain(|_, stage| stage.strong_count() > 0);
        if !layout.is_within(room.entries) {
            return Err(Refusal::Flawed(Flaw::OverVaultLimit));
        }
        if live.contains_key(&deal) || *taken == Some(deal) {
            return Err(Refusal::Malformed);
        }
        if live.len() >= MAX_STAGES {
            return Err(Refusal::Busy);
        }
        let shares = Shares::blank(deal, layout, self.lanes).map_err(refuse)?;
        let progress = Mutex::new(Some(Progress {
            shares,
            disk: None,
            durable: false,
            _allotment: allotment,
        }));
        let stage =
            Arc::new(Stage { files: self.folder.staged(&hex::encode(deal.0)), room, progress });
        live.insert(deal, Arc::downgrade(&stage));
        Ok(stage)
    }

    /// The shares that were staged for the head's deal, from memory or else from disk.
    pub fn take(&self, head: &Head) -> Option<Stored> {
        let fits =
            |shares: &Shares| (shares.version, shares.layout) == (head.dealt, head.deal.layout);
        {
            let _no_sweep = lock(&self.sweeping);
            lock(&self.known).taken = Some(head.deal.id);
        }
        let Some(stage) = self.get(head.deal.id) else {
            let (stored, _) =
                Disk::open(self.folder.staged(&hex::encode(head.deal.id.0)), self.lanes).ok()?;
            return fits(&stored.shares).then_some(stored);
        };
        let progress =
            lock(&stage.progress).take_if(|progress| progress.durable && fits(&progress.shares))?;
        Some(Stored { shares: progress.shares, disk: progress.disk? })
    }

    /// Removes the files of stages that no owner is sending and that the log can no longer choose.
    /// Only for when the shares are at the head.
    pub fn sweep(&self, head: &Head) -> io::Result<()> {
        self.sweep_but(head, |_| false)
    }

    /// The same at any time, so that an owner cannot fill the disk by keeping its vault from ever
    /// getting there. It spares what the applier may be about to take up.
    pub fn sweep_abandoned(&self, head: &Head) -> io::Result<()> {
        let is_wanted = |deal| deal == head.deal.id || lock(&self.known).taken == Some(deal);
        self.sweep_but(head, |deal| deal.is_none_or(is_wanted))
    }

    fn sweep_but(&self, head: &Head, spare: impl Fn(Option<DealId>) -> bool) -> io::Result<()> {
        let _sweeping = lock(&self.sweeping);
        let mut undecided = Vec::new();
        for (name, files) in self.folder.all_staged()? {
            let deal = hex::FromHex::from_hex(name).map(DealId).ok();
            if spare(deal) || deal.is_some_and(|deal| self.get(deal).is_some()) {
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
        lock(&self.known).live.get(&deal)?.upgrade()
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
            if kept.len() > 2 * MAX_TIMERS || bytes > self.room.undoing_bytes {
                kept.clear();
                return Err(Refusal::Malformed);
            }
            Ok(())
        })
    }

    /// Makes the stage durable. This waits for the disk.
    pub fn persist(&self, version: Version, timers: &[TimerId]) -> Result<(), Refusal> {
        self.change(|Progress { shares, disk, durable, .. }| {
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
    /// Its files are left to a sweep, which knows whether the applier wants them.
    fn drop(&mut self) {
        // Wiping is slow, and this may be the thread that answers lookups.
        if let Some(progress) = lock(&self.progress).take() {
            std::thread::spawn(move || drop(progress));
        }
    }
}

fn refuse(error: io::Error) -> Refusal {
    tracing::error!(%error, "cannot stage a deal");
    Refusal::Storage
}

#[cfg(test)]
mod tests {
    use blindwall_protocol::Format;
    use futures_util::FutureExt;

    use super::*;
    use crate::state::samples::{Sample, deal, dealing};

    const ROOM: Room = Room { entries: 1000, undoing_bytes: 0 };

    #[tokio::test]
    async fn no_owner_can_remove_the_files_that_the_applier_has_taken() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Arc::new(Folder::open(dir.path().into()).unwrap());
        let stages = Stages::new(folder.clone(), 1);
        let decided = Sample::new(Format::Second);
        let head = &decided.state.main().head;
        let begin =
            async || stages.begin(head.deal.id, head.deal.layout, ROOM, stages.allot().await, None);
        begin().await.unwrap().persist(head.dealt, &[]).unwrap();
        drop(begin().await);

        let mut stored = stages.take(head).unwrap();
        assert!(begin().await.is_err());
        let later = decided
            .ordered("admin-1", "main", dealing(deal(Format::Second, 2, &["admin-1"])))
            .unwrap();
        stages.sweep_abandoned(&later.state.main().head).unwrap();
        stored.disk.move_to(folder.current()).unwrap();
    }

    #[tokio::test]
    async fn a_stage_counts_until_it_has_been_wiped() {
        let dir = tempfile::tempdir().unwrap();
        let stages = Stages::new(Folder::open(dir.path().into()).unwrap().into(), 1);
        let mut unwiped = Vec::new();
        while let Some(allotment) = stages.allot().now_or_never().filter(|_| unwiped.len() < 100) {
            let stage =
                stages.begin(DealId([1; 16]), Layout::empty(Format::Second), ROOM, allotment, None);
            unwiped.push(lock(&stage.unwrap().progress).take());
        }
        assert_eq!(unwiped.len(), 2 * MAX_STAGES);
    }
}
