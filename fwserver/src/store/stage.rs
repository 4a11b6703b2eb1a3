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
use tokio::sync::Notify;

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
    live: Mutex<HashMap<DealId, Weak<Stage>>>,
    /// Fires when a stage has been made durable.
    pub persisted: Notify,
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
        room: Room,
        previous: Option<Arc<Stage>>,
    ) -> Result<Arc<Stage>, Refusal> {
        let mut live = lock(&self.live);
        drop(previous);
        live.retain(|_, stage| stage.strong_count() > 0);
        if !layout.is_within(room.entries) {
            return Err(Refusal::Flawed(Flaw::OverVaultLimit));
        }
        if live.contains_key(&deal) {
            return Err(Refusal::Malformed);
        }
        if live.len() >= MAX_STAGES {
            return Err(Refusal::Busy);
        }
        let shares = Shares::blank(deal, layout, self.lanes).map_err(refuse)?;
        let progress = Mutex::new(Some(Progress { shares, disk: None, durable: false }));
        let stage =
            Arc::new(Stage { files: self.folder.staged(&hex::encode(deal.0)), room, progress });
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

    /// Removes the files of stages that no owner is sending and that the log can no longer choose.
    /// Only for when the shares are at the head.
    pub fn sweep(&self, head: &Head) -> io::Result<()> {
        self.sweep_but(head, |_| false)
    }

    /// The same at any time, so that an owner cannot fill the disk by keeping its vault from ever
    /// getting there. It spares what the applier may be about to take up.
    pub fn sweep_abandoned(&self, head: &Head) -> io::Result<()> {
        self.sweep_but(head, |deal| deal.is_none_or(|deal| deal == head.deal.id))
    }

    fn sweep_but(&self, head: &Head, spare: impl Fn(Option<DealId>) -> bool) -> io::Result<()> {
        let mut undecided = Vec::new();
        for (name, files) in self.folder.all_staged()? {
            let deal = hex::FromHex::from_hex(name).map(DealId).ok();
            if spare(deal) || deal.is_some_and(|deal| self.get(deal).is_some()) {
                continue;
            }
            match Disk::first_version(&files) {
                Some(version) if version > head.version => {
                    // Another sweep may have just removed it.
                    let modified = files.journal.metadata().and_then(|file| file.modified());
                    undecided.push((modified.ok(), files))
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
            if kept.len() > 2 * MAX_TIMERS || bytes > self.room.undoing_bytes {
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
