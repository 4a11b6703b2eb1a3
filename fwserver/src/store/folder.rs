//! The names of the files in a server's data folder, and moving them safely.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use blindwall_protocol::VaultName;

const STAGED: &str = "staged-";
const VAULTS: &str = "vaults";

/// The data folder, which has the log and `main`'s shares, or that of another vault within it.
pub struct Folder {
    path: PathBuf,
    _lock: File,
}

/// The two files of one set of shares.
#[derive(Clone, Debug)]
pub struct Files {
    pub shares: PathBuf,
    pub journal: PathBuf,
}

impl Folder {
    /// Creates and locks the folder, and finishes any move that a crash interrupted.
    pub fn open(path: PathBuf) -> Result<Self> {
        let context = || format!("cannot use {} for the server's data", path.display());
        DirBuilder::new().recursive(true).mode(0o700).create(&path).with_context(context)?;
        let lock = File::open(&path).with_context(context)?;
        lock.try_lock().context("another server is using it").with_context(context)?;
        let folder = Self { path, _lock: lock };
        for (_, staged) in folder.all_staged()? {
            // Shares are made before their journal and removed after it, except by `move_to`.
            if !staged.shares.exists() {
                rename(&staged.journal, &folder.current().journal)?;
            }
        }
        Ok(folder)
    }

    pub fn open_vault(&self, name: VaultName) -> Result<Self> {
        let path = self.path.join(VAULTS).join(name.as_str());
        let folder = Self::open(path.clone())?;
        sync_parent(&path).and_then(|()| sync_parent(&self.path.join(VAULTS)))?;
        Ok(folder)
    }

    /// Removes whatever is left of these vaults.
    pub fn erase_vaults(&self, names: &[VaultName]) {
        for name in names {
            if let Err(error) = fs::remove_dir_all(self.path.join(VAULTS).join(name.as_str()))
                && error.kind() != io::ErrorKind::NotFound
            {
                tracing::warn!(%error, vault = %name, "cannot remove a deleted vault's shares");
            }
        }
    }

    pub fn log(&self) -> PathBuf {
        self.path.join("log")
    }

    pub fn current(&self) -> Files {
        Files { shares: self.path.join("shares"), journal: self.path.join("journal") }
    }

    pub fn staged(&self, name: &str) -> Files {
        let file = |kind| self.path.join(format!("{STAGED}{name}.{kind}"));
        Files { shares: file("shares"), journal: file("journal") }
    }

    /// Every staged set of which either file exists, by name.
    pub fn all_staged(&self) -> io::Result<Vec<(String, Files)>> {
        let mut names = Vec::new();
        for file in fs::read_dir(&self.path)? {
            let file = file?.file_name();
            let name = file.to_str().and_then(|file| file.strip_prefix(STAGED)?.split_once('.'));
            names.extend(
                name.filter(|(_, kind)| ["shares", "journal"].contains(kind))
                    .map(|(name, _)| name.to_owned()),
            );
        }
        names.sort_unstable();
        names.dedup();
        Ok(names.into_iter().map(|name| (name.clone(), self.staged(&name))).collect())
    }
}

impl Files {
    pub fn move_to(&self, other: &Self) -> io::Result<()> {
        rename(&self.shares, &other.shares)?;
        rename(&self.journal, &other.journal)
    }

    /// Where a new journal is written before it replaces the old.
    pub fn next_journal(&self) -> PathBuf {
        self.journal.with_added_extension("new")
    }

    pub fn remove(&self) {
        for path in [&self.next_journal(), &self.journal, &self.shares] {
            if let Err(error) = fs::remove_file(path).and_then(|()| sync_parent(path))
                && error.kind() != io::ErrorKind::NotFound
            {
                return tracing::warn!(%error, path = %path.display(), "cannot remove old shares");
            }
        }
    }
}

/// Creates or empties a file that only its owner can read.
pub fn create(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)
}

/// Renames durably.
pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    sync_parent(to)
}

fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}
