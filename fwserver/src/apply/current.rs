//! Changing the current shares, on disk and in memory together.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use blindwall_protocol::Version;
use blindwall_protocol::deal::DealId;

use crate::store::{Diff, Disk, OpenError, Record, SUPERSEDED, Shares, Store, Stored, heap};
use crate::threads::blocking;

/// Why the shares can no longer follow the log, which stops the server.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("cannot write the shares: {0}; {advice}, and start the server again", advice = advice(.0))]
    Disk(io::Error),
    #[error("an update does not fit the shares; start the server again, and report this as a bug")]
    Misfit,
}

fn advice(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
            "make room on the disk"
        }
        io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => {
            "let the server write to its data folder"
        }
        io::ErrorKind::OutOfMemory => "give the server more memory",
        _ => "check the disk and the data folder",
    }
}

/// The right to change the current shares. There is only one.
pub struct Current {
    store: Arc<Store>,
    /// Their files, if we have any shares.
    disk: Option<Disk>,
}

impl Current {
    /// Loads the stored shares. Damaged ones are left for a repair to replace.
    pub fn open(store: Arc<Store>, lanes: usize) -> Result<Self, OpenError> {
        let mut current = Self { store, disk: None };
        match Disk::open(current.store.folder.current(), lanes) {
            Ok((Stored { shares, disk }, transcripts)) => {
                current.store.transcripts.restore(transcripts);
                current.disk = Some(disk);
                current.swap(Some(shares));
            }
            Err(OpenError::Missing) => {}
            Err(error @ OpenError::Damaged(_)) => {
                tracing::error!(%error, "the stored shares are damaged")
            }
            Err(error) => return Err(error),
        }
        Ok(current)
    }

    /// The deal and the version of the shares, if we have any.
    pub fn position(&self) -> Option<(DealId, Version)> {
        self.store.memory.with_current(|shares| Some((shares.deal, shares.version)))
    }

    /// Moves the shares to their next version, durably.
    pub async fn advance(&mut self, diff: Diff) -> Result<(), StoreError> {
        let (version, checksum) = {
            let mut memory = self.store.memory.write();
            let shares = memory.current.as_mut().ok_or(StoreError::Misfit)?;
            shares.advance(&diff, Instant::now()).ok_or(StoreError::Misfit)?;
            (shares.version, shares.checksum())
        };
        let transcripts = self.store.transcripts.since(version);
        let record = Record { version, checksum, diff, transcripts };
        self.on_disk(move |disk| disk.append(&record)).await
    }

    /// Folds the journal into the flat file, if it has grown long.
    pub async fn tidy(&mut self) -> Result<(), StoreError> {
        // Wiping replaced shares takes the write lock, and lookups would queue behind it.
        let wiping = self.store.memory.read().replaced.is_some();
        if wiping || !self.disk.as_ref().is_some_and(Disk::wants_checkpoint) {
            return Ok(());
        }
        let store = self.store.clone();
        self.on_disk(move |disk| match &store.memory.read().current {
            Some(shares) => disk.checkpoint(shares, store.transcripts.since(Version::GENESIS)),
            None => Ok(()),
        })
        .await
    }

    /// Makes other shares the current ones, which erases the old from the disk.
    pub async fn install(&mut self, Stored { shares, disk }: Stored) -> Result<(), StoreError> {
        let files = self.store.folder.current();
        self.disk = Some(disk);
        self.on_disk(move |disk| disk.move_to(files)).await?;
        self.swap(Some(shares));
        Ok(())
    }

    /// Erases the shares.
    pub async fn discard(&mut self) {
        if self.disk.take().is_some() {
            self.swap(None);
            let files = self.store.folder.current();
            blocking(move || files.remove()).await;
        }
    }

    async fn on_disk(
        &mut self,
        write: impl FnOnce(&mut Disk) -> io::Result<()> + Send + 'static,
    ) -> Result<(), StoreError> {
        let mut disk = self.disk.take().ok_or(StoreError::Misfit)?;
        let written = blocking(move || write(&mut disk).map(|()| disk)).await;
        self.disk = Some(written.map_err(StoreError::Disk)?);
        Ok(())
    }

    /// Swaps the shares in memory. The old ones answer for a moment longer, and are then wiped.
    fn swap(&self, shares: Option<Shares>) {
        let store = self.store.clone();
        let now = Instant::now();
        let older = {
            let mut memory = store.memory.write();
            let Some(old) = std::mem::replace(&mut memory.current, shares) else { return };
            memory.replaced.replace((old, now))
        };
        tokio::spawn(async move {
            blocking(move || drop(older)).await;
            tokio::time::sleep(SUPERSEDED).await;
            blocking(move || {
                let old = store.memory.write().replaced.take_if(|(_, at)| *at == now);
                drop(old);
                heap::trim();
            })
            .await;
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_full_disk_is_blamed_on_space() {
        let message = |kind: io::ErrorKind| StoreError::Disk(kind.into()).to_string();
        assert!(message(io::ErrorKind::StorageFull).contains("make room"));
        let denied = message(io::ErrorKind::PermissionDenied);
        assert!(denied.contains("permission denied") && !denied.contains("room"), "{denied}");
    }
}
