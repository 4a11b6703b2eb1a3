//! This server's shares: in memory for lookups, on disk for crashes, and staged for the next deal.

mod disk;
mod folder;
pub mod heap;
mod memory;
mod shares;
mod stage;
mod transcript;

use std::io;
use std::sync::Arc;

use blindwall_protocol::Version;
use blindwall_protocol::message::ShareState;
use tokio::sync::watch;

pub use self::disk::{Disk, OpenError, Record, Stored};
pub use self::folder::Folder;
pub use self::memory::Memory;
pub use self::shares::{Diff, SUPERSEDED, Shares};
pub use self::stage::{Room, Stage, Stages};
pub use self::transcript::Transcripts;

/// All that the server keeps of one vault's secret. Only the applier changes the current shares.
pub struct Store {
    pub folder: Arc<Folder>,
    pub memory: Memory,
    pub stages: Stages,
    pub transcripts: Transcripts,
    /// How far the shares have durably followed the log.
    state: watch::Sender<ShareState>,
}

impl Store {
    /// With nothing loaded yet. `lanes` is the scheme's elements for each shared value.
    pub fn new(folder: Arc<Folder>, lanes: usize) -> Self {
        Self {
            stages: Stages::new(folder.clone(), lanes),
            folder,
            memory: Memory::default(),
            transcripts: Transcripts::default(),
            state: watch::Sender::new(ShareState::Rebuilding),
        }
    }

    pub fn state(&self) -> ShareState {
        *self.state.borrow()
    }

    /// The version of the shares, if they are sound.
    pub fn version(&self) -> Option<Version> {
        self.state().version()
    }

    pub fn watch_state(&self) -> watch::Receiver<ShareState> {
        self.state.subscribe()
    }

    pub fn set_state(&self, state: ShareState) {
        self.state.send_replace(state);
    }

    /// Writes shares that this server made itself beside the current ones, ready to replace them.
    pub fn write_aside(&self, mut shares: Shares) -> io::Result<Stored> {
        shares.rehash();
        let name = format!("own-{}", hex::encode(rand::random::<[u8; 8]>()));
        Ok(Stored { disk: Disk::create(self.folder.staged(&name), &shares)?, shares })
    }
}
