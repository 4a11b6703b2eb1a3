//! A file of checksummed records. [`crate::store`] describes the format.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use blindwall_protocol::Digest;
use borsh::{BorshDeserialize, BorshSerialize};
use tracing::warn;

use crate::wire::to_bytes;
use crate::{Error, MAX_MESSAGE};

const MAGIC: [u8; 8] = *b"blindlog";
const VERSION: u32 = 1;
/// The magic and the version.
const PREAMBLE: u64 = 12;
/// A record's length and checksum.
const FRAME: usize = 4 + 16;
/// Where the records begin, after the one that names the cluster.
pub const START: u64 = PREAMBLE + FRAME as u64 + 32;

pub struct Records {
    path: PathBuf,
    cluster: Digest,
    file: File,
    end: u64,
}

impl Records {
    /// Opens or creates the file, and shows `accept` each record with its offset. The file is cut
    /// at the first one that is damaged or refused.
    pub fn open<T: BorshDeserialize>(
        path: PathBuf,
        cluster: Digest,
        mut accept: impl FnMut(u64, T) -> bool,
    ) -> Result<Self, Error> {
        // A crash may have left half a replacement.
        match fs::remove_file(draft(&path)) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(disk(&path)(cause)),
            _ => {}
        }
        let file = private_file(&path).map_err(disk(&path))?;
        let end = file.metadata().map_err(disk(&path))?.len();
        let mut records = Self { path, cluster, file, end };
        if !records.has_header()? {
            if end > 0 {
                warn!(path = %records.path.display(), "discarding a damaged file of the log");
            }
            records.replace(|_, _| Ok(()))?;
            return Ok(records);
        }

        let mut offset = START;
        while let Some((record, next)) = records.read(offset)? {
            // What a killed process wrote may not have reached the disk yet.
            if offset == START {
                records.sync()?;
            }
            if !accept(offset, record) {
                break;
            }
            offset = next;
        }
        if offset < end {
            let (path, bytes) = (records.path.display(), end - offset);
            warn!(%path, bytes, "dropping a torn or damaged end; peers will supply what is missing");
            records.truncate(offset)?;
        }
        Ok(records)
    }

    /// The record at an offset and the offset of the next, or `None` if it is absent or damaged.
    pub fn read<T: BorshDeserialize>(&self, offset: u64) -> Result<Option<(T, u64)>, Error> {
        let Some(frame) = self.bytes(offset, FRAME)? else { return Ok(None) };
        let length = u32::from_le_bytes([frame[0], frame[1], frame[2], frame[3]]) as usize;
        let offset = offset + FRAME as u64;
        let payload = self.bytes(offset, length)?.filter(|bytes| checksum(bytes) == frame[4..]);
        let record = payload.and_then(|bytes| borsh::from_slice(&bytes).ok());
        Ok(record.map(|record| (record, offset + length as u64)))
    }

    /// Adds a record and returns its offset. It is durable after the next [`sync`](Self::sync).
    pub fn append(&mut self, record: &impl BorshSerialize) -> Result<u64, Error> {
        let mut bytes = to_bytes(&([0u8; FRAME], record));
        let (frame, payload) = bytes.split_at_mut(FRAME);
        frame[..4].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        frame[4..].copy_from_slice(&checksum(payload));
        self.write(&bytes)
    }

    /// Adds the records that `other` has from an offset on, and returns where they now begin.
    pub fn append_from(&mut self, other: &Self, from: u64) -> Result<u64, Error> {
        const CHUNK: usize = 1 << 20;
        let start = self.end;
        for offset in (from..other.end).step_by(CHUNK) {
            let mut chunk = vec![0; (other.end - offset).min(CHUNK as u64) as usize];
            other.file.read_exact_at(&mut chunk, offset).map_err(disk(&other.path))?;
            self.write(&chunk)?;
        }
        Ok(start)
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn sync(&self) -> Result<(), Error> {
        self.file.sync_data().map_err(disk(&self.path))
    }

    pub fn truncate(&mut self, end: u64) -> Result<(), Error> {
        if end < self.end {
            self.file.set_len(end).map_err(disk(&self.path))?;
            self.end = end;
        }
        Ok(())
    }

    /// Replaces the file, atomically and durably, by one that `fill` writes from the old one.
    pub fn replace<T>(
        &mut self,
        fill: impl FnOnce(&mut Self, &Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let path = draft(&self.path);
        let file = private_file(&path).map_err(disk(&path))?;
        let mut new = Self { path, cluster: self.cluster, file, end: 0 };
        new.write(&to_bytes(&(MAGIC, VERSION)))?;
        new.append(&self.cluster)?;
        let filled = fill(&mut new, self)?;
        new.sync()?;
        fs::rename(&new.path, &self.path).map_err(disk(&self.path))?;
        (self.file, self.end) = (new.file, new.end);
        sync_parent(&self.path)?;
        Ok(filled)
    }

    fn has_header(&self) -> Result<bool, Error> {
        let preamble = self.bytes(0, PREAMBLE as usize)?.unwrap_or_default();
        match borsh::from_slice::<([u8; 8], u32)>(&preamble) {
            Ok((MAGIC, VERSION)) => {}
            Ok((MAGIC, version)) if version > VERSION => {
                return Err(Error::Newer { path: self.path.clone(), version });
            }
            _ => return Ok(false),
        }
        match self.read::<Digest>(PREAMBLE)? {
            Some((cluster, _)) if cluster != self.cluster => Err(Error::Foreign(self.path.clone())),
            header => Ok(header.is_some()),
        }
    }

    fn bytes(&self, offset: u64, length: usize) -> Result<Option<Vec<u8>>, Error> {
        if length > MAX_MESSAGE || offset + length as u64 > self.end {
            return Ok(None);
        }
        let mut bytes = vec![0; length];
        match self.file.read_exact_at(&mut bytes, offset) {
            Err(cause) if cause.kind() == ErrorKind::UnexpectedEof => Ok(None),
            read => read.map(|()| Some(bytes)).map_err(disk(&self.path)),
        }
    }

    fn write(&mut self, bytes: &[u8]) -> Result<u64, Error> {
        let offset = self.end;
        self.file.write_all_at(bytes, offset).map_err(disk(&self.path))?;
        self.end += bytes.len() as u64;
        Ok(offset)
    }
}

/// Makes a new name in a directory durable.
pub fn sync_parent(path: &Path) -> Result<(), Error> {
    let parent = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    File::open(parent).and_then(|directory| directory.sync_all()).map_err(disk(parent))
}

pub fn disk(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Disk { path: path.into(), cause }
}

fn private_file(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

fn draft(path: &Path) -> PathBuf {
    path.with_extension("new")
}

fn checksum(payload: &[u8]) -> [u8; 16] {
    let mut sum = [0; 16];
    sum.copy_from_slice(&blake3::hash(payload).as_bytes()[..16]);
    sum
}
