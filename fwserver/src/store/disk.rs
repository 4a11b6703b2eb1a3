//! Shares on disk: one flat file, and a journal of the changes since it was written.
//!
//! A record in the journal gives new bytes, never differences, so replaying it over a file that
//! already has some of them does no harm. That lets a checkpoint write the file in place. Each
//! record also carries the checksum of all the shares after it, which is checked at every start.

use std::collections::BTreeSet;
use std::fs::{File, OpenOptions};
use std::io::{self, BufReader, Read, Write as _};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use blindwall_filter::Filter;
use blindwall_protocol::deal::DealId;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::{Format, Version, encode};
use borsh::{BorshDeserialize, BorshSerialize};
use xxhash_rust::xxh3::xxh3_64;
use zeroize::Zeroizing;

use super::folder::{self, Files};
use super::shares::{BLOCK, Diff, Shares, blocks};
use super::transcript::Transcript;

const MAGIC: [u8; 8] = *b"BLINDWAL";
const COUNTING_BLOOM: u8 = 1;
const HEADER: usize = 64;

/// How far the journal may outgrow twice its first record before a checkpoint.
const JOURNAL_SLACK: u64 = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("there are none")]
    Missing,
    #[error("{0}")]
    Damaged(&'static str),
    #[error("they have format {0}, from a later release; upgrade this server")]
    Newer(u32),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::UnexpectedEof => Self::Damaged("a file is cut short"),
            _ => Self::Io(error),
        }
    }
}

/// One version in the journal. The first record restates everything that the flat file lacks.
#[derive(BorshSerialize, BorshDeserialize)]
pub struct Record {
    pub version: Version,
    pub checksum: u64,
    pub diff: Diff,
    /// What this server sent to compute versions that its peers may not have finished.
    pub transcripts: Vec<(Version, Transcript)>,
}

/// Shares with their files.
pub struct Stored {
    pub shares: Shares,
    pub disk: Disk,
}

pub struct Disk {
    files: Files,
    journal: File,
    length: u64,
    first_length: u64,
    /// The blocks in which the flat file is behind.
    dirty: BTreeSet<usize>,
}

impl Disk {
    pub fn create(files: Files, shares: &Shares) -> io::Result<Self> {
        let written = folder::create(&files.shares).and_then(|mut file| {
            file.write_all(&header(shares))?;
            file.write_all(shares.bytes())?;
            file.sync_all()?;
            Self::start_journal(files.clone(), shares, Vec::new())
        });
        written.inspect_err(|_| files.remove())
    }

    /// Reads and checks the shares, and gives the transcripts that were stored with them.
    pub fn open(
        files: Files,
        lanes: usize,
    ) -> Result<(Stored, Vec<(Version, Transcript)>), OpenError> {
        let mut file = File::open(&files.shares)?;
        let (deal, layout) = read_header(&mut file)?;
        let journal = OpenOptions::new().read(true).append(true).open(&files.journal)?;
        let mut records = BufReader::new(journal.try_clone()?);
        let size = (HEADER + layout.offsets(lanes).size()) as u64;
        if read_header(&mut records)? != (deal, layout) || file.metadata()?.len() != size {
            return Err(OpenError::Damaged("the files do not belong together"));
        }
        let mut shares = Shares::blank(deal, layout, lanes)?;
        file.read_exact(shares.bytes_mut())?;

        let mut disk =
            Self { files, journal, length: HEADER as u64, first_length: 0, dirty: BTreeSet::new() };
        let (mut checksum, mut transcripts) = (None, Vec::new());
        while let Some((record, length)) = read_record(&mut records)? {
            let written = shares.replay(&record.diff);
            let written = written.ok_or(OpenError::Damaged("the journal writes out of bounds"))?;
            written.into_iter().for_each(|place| disk.touch(place));
            transcripts.extend(record.transcripts);
            disk.length += length;
            if checksum.replace(record.checksum).is_none() {
                disk.first_length = disk.length;
            }
            shares.version = record.version;
        }
        shares.rehash();
        if checksum != Some(shares.checksum()) {
            return Err(OpenError::Damaged("the checksum does not match"));
        }
        disk.journal.set_len(disk.length)?;
        Ok((Stored { shares, disk }, transcripts))
    }

    /// The version that a set of files was first written for.
    pub fn first_version(files: &Files) -> Option<Version> {
        let mut journal = BufReader::new(File::open(&files.journal).ok()?);
        read_header(&mut journal).ok()?;
        Some(read_record(&mut journal).ok()??.0.version)
    }

    pub fn append(&mut self, record: &Record) -> io::Result<()> {
        for write in &record.diff.writes {
            self.touch(write.offset as usize..write.offset as usize + write.elements.len());
        }
        self.length += write_record(&mut self.journal, record)?;
        self.journal.sync_data()
    }

    /// Notes that the flat file lacks these bytes.
    pub fn touch(&mut self, bytes: Range<usize>) {
        self.dirty.extend(blocks(bytes));
    }

    pub fn wants_checkpoint(&self) -> bool {
        self.length > 2 * self.first_length + JOURNAL_SLACK
    }

    /// Brings the flat file up to date, and starts the journal afresh.
    pub fn checkpoint(
        &mut self,
        shares: &Shares,
        transcripts: Vec<(Version, Transcript)>,
    ) -> io::Result<()> {
        let file = OpenOptions::new().write(true).open(&self.files.shares)?;
        for &block in &self.dirty {
            file.write_all_at(shares.block(block), (HEADER + block * BLOCK) as u64)?;
        }
        file.sync_data()?;
        *self = Self::start_journal(self.files.clone(), shares, transcripts)?;
        Ok(())
    }

    pub fn move_to(&mut self, files: Files) -> io::Result<()> {
        self.files.move_to(&files)?;
        self.files = files;
        Ok(())
    }

    fn start_journal(
        files: Files,
        shares: &Shares,
        transcripts: Vec<(Version, Transcript)>,
    ) -> io::Result<Self> {
        let undoings =
            shares.undoings.iter().map(|(&id, undoing)| (id, Some(undoing.clone()))).collect();
        let diff = Diff { writes: Vec::new(), undoings };
        let record =
            Record { version: shares.version, checksum: shares.checksum(), diff, transcripts };

        let mut journal = folder::create(&files.next_journal())?;
        journal.write_all(&header(shares))?;
        let length = HEADER as u64 + write_record(&mut journal, &record)?;
        journal.sync_all()?;
        folder::rename(&files.next_journal(), &files.journal)?;
        Ok(Self { files, journal, length, first_length: length, dirty: BTreeSet::new() })
    }
}

/// The fields, zeros, and a hash of both, which tells damage from a later format.
fn header(shares: &Shares) -> Vec<u8> {
    let Layout { format, filter, allow_pages, buckets, seeds } = shares.layout;
    let mut header = encode(&(MAGIC, format.number(), COUNTING_BLOOM));
    header.extend(encode(&(shares.deal, filter.bloom, allow_pages, buckets, seeds, filter.table)));
    header.resize(HEADER - 8, 0);
    header.extend(xxh3_64(&header).to_le_bytes());
    header
}

fn read_header(file: &mut impl Read) -> Result<(DealId, Layout), OpenError> {
    let mut header = [0; HEADER];
    file.read_exact(&mut header)?;
    let (mut fields, hash) = header.split_at(HEADER - 8);
    let damaged = || OpenError::Damaged("a header is damaged");
    if hash != xxh3_64(fields).to_le_bytes() {
        return Err(damaged());
    }
    let Ok((MAGIC, number, kind)) = <(_, u32, u8)>::deserialize(&mut fields) else {
        return Err(damaged());
    };
    let format = Format::numbered(number).filter(|_| kind == COUNTING_BLOOM);
    let format = format.ok_or(OpenError::Newer(number))?;
    let (deal, bloom, allow_pages, buckets, seeds, table) =
        BorshDeserialize::deserialize(&mut fields).map_err(|_| damaged())?;
    let filter = Filter { bloom, table };
    Ok((deal, Layout { format, filter, allow_pages, buckets, seeds }))
}

/// Writes a length, a hash and the record, and gives the size of all three.
fn write_record(journal: &mut File, record: &Record) -> io::Result<u64> {
    let body = Zeroizing::new(encode(record));
    journal.write_all(&encode(&(body.len() as u64, xxh3_64(&body))))?;
    journal.write_all(&body)?;
    Ok(16 + body.len() as u64)
}

/// The next record and its size. None at the end, which a torn record also marks.
fn read_record(journal: &mut impl Read) -> io::Result<Option<(Record, u64)>> {
    let mut prefix = Vec::new();
    journal.take(16).read_to_end(&mut prefix)?;
    let Ok((length, hash)) = borsh::from_slice::<(u64, u64)>(&prefix) else { return Ok(None) };
    let mut body = Zeroizing::new(Vec::new());
    journal.take(length).read_to_end(&mut body)?;
    let record = (xxh3_64(&body) == hash).then(|| borsh::from_slice(&body).ok()).flatten();
    Ok(record.map(|record| (record, 16 + body.len() as u64)))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Instant;

    use blindwall_filter::{Adjustment, Place};
    use blindwall_protocol::Elements;
    use blindwall_protocol::message::Write;
    use blindwall_protocol::update::TimerId;

    use super::*;
    use crate::store::Folder;

    /// Shares at version 3, of which version `v` set the slots of place 1 to `v`.
    fn stored(files: Files) -> Stored {
        let layout = Layout {
            format: Format::Second,
            filter: Filter::new(999, 1e-3, 1).unwrap(),
            allow_pages: 1,
            buckets: 1,
            seeds: 0,
        };
        let mut shares = Shares::blank(DealId([1; 16]), layout, 1).unwrap();
        shares.rehash();
        let mut disk = Disk::create(files, &shares).unwrap();
        for version in 1..=3 {
            let elements = Elements::from_bytes(&[version]).unwrap();
            let slots = layout.filter.slots_of(Place(1));
            let writes = slots
                .map(|slot| Write { offset: slot as u64, elements: elements.clone() })
                .collect();
            let diff = Diff {
                writes,
                undoings: [(
                    TimerId::default(),
                    Some(Arc::new(Adjustment::from_bytes(vec![version]))),
                )]
                .into(),
            };
            shares.advance(&diff, Instant::now()).unwrap();
            disk.append(&Record {
                version: shares.version,
                checksum: shares.checksum(),
                diff,
                transcripts: vec![],
            })
            .unwrap();
        }
        Stored { shares, disk }
    }

    fn assert_version(shares: &Shares, version: u8) {
        let at = Version(version.into());
        assert_eq!(shares.probes(at, &[Place(1)]).unwrap().as_bytes(), [version; 10]);
        assert_eq!(shares.undoing(at, TimerId::default()).unwrap().as_bytes(), [version]);
    }

    fn folder() -> (tempfile::TempDir, Folder) {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::open(dir.path().into()).unwrap();
        (dir, folder)
    }

    #[test]
    fn recent_versions_stay_readable_and_future_ones_are_not() {
        let (_dir, folder) = folder();
        let Stored { shares, .. } = stored(folder.current());
        (1..=3).for_each(|version| assert_version(&shares, version));
        assert!(
            shares.read(Version(0), 0..shares.bytes().len()).unwrap().iter().all(|&byte| byte == 0)
        );
        assert!(
            !shares.answers(Version(4), Instant::now()) && shares.probes(Version(4), &[]).is_none()
        );
    }

    #[test]
    fn a_journal_torn_anywhere_opens_at_a_whole_version() {
        let (_dir, folder) = folder();
        let first_length = stored(folder.current()).disk.first_length as usize;
        let (journal, mut seen) =
            (std::fs::read(folder.current().journal).unwrap(), BTreeSet::new());
        for length in first_length..=journal.len() {
            std::fs::write(folder.current().journal, &journal[..length]).unwrap();
            let (Stored { shares, .. }, _) = Disk::open(folder.current(), 1).unwrap();
            if seen.insert(shares.version.0) && shares.version.0 > 0 {
                assert_version(&shares, shares.version.0 as u8);
            }
        }
        assert_eq!(seen, [0, 1, 2, 3].into());
    }

    #[test]
    fn a_checkpoint_may_be_interrupted_and_one_wrong_bit_is_found() {
        let (_dir, folder) = folder();
        let Stored { shares, mut disk } = stored(folder.current());
        let old_journal = std::fs::read(folder.current().journal).unwrap();
        disk.checkpoint(&shares, Vec::new()).unwrap();
        assert_version(&Disk::open(folder.current(), 1).unwrap().0.shares, 3);
        std::fs::write(folder.current().journal, old_journal).unwrap();
        assert_version(&Disk::open(folder.current(), 1).unwrap().0.shares, 3);

        let file = std::fs::read(folder.current().shares).unwrap();
        for place in [9, file.len() - 1] {
            let mut file = file.clone();
            file[place] ^= 1;
            std::fs::write(folder.current().shares, file).unwrap();
            assert!(matches!(Disk::open(folder.current(), 1), Err(OpenError::Damaged(_))));
        }
    }

    #[test]
    fn a_move_that_a_crash_interrupted_is_finished() {
        let (dir, folder) = folder();
        stored(folder.staged("x"));
        std::fs::rename(folder.staged("x").shares, folder.current().shares).unwrap();
        drop(folder);
        let folder = Folder::open(dir.path().into()).unwrap();
        assert_version(&Disk::open(folder.current(), 1).unwrap().0.shares, 3);
    }
}
