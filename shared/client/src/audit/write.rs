//! Appending to the audit log, on a thread of its own so that no packet waits for the disk.

use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use super::{Decision, Event, FORMAT, Line, MAX_LINE, Place, Record, head_path};
use blindwall_node::Node;
use blindwall_node::unix_millis;

const QUEUE: usize = 4096;

/// Records gather for this long between two writes to the disk.
const PAUSE: Duration = Duration::from_millis(20);

/// An open audit log. Dropping it writes out what is queued.
pub struct AuditLog {
    queue: Option<mpsc::SyncSender<Decision>>,
    lost: Arc<AtomicU64>,
    with_addresses: bool,
    thread: Option<JoinHandle<()>>,
}

impl AuditLog {
    /// Opens or continues the log at `path`. With addresses, it becomes a partial copy of the list.
    pub fn open(path: &Path, node: Arc<Node>, with_addresses: bool) -> io::Result<Self> {
        if !node.cluster.choices().agreement {
            return Err(io::Error::other(
                "this cluster was made with agreement off, so it certifies no decisions",
            ));
        }
        let mut writer = Writer::open(path, node)?;
        let (queue, decisions) = mpsc::sync_channel(QUEUE);
        let lost = Arc::new(AtomicU64::new(0));
        let thread = std::thread::Builder::new().name("audit".into()).spawn({
            let lost = lost.clone();
            move || {
                if let Err(error) = writer.run(&decisions, &lost) {
                    tracing::error!(%error, "cannot write the audit log, which stays shut until a restart");
                }
            }
        })?;
        Ok(Self { queue: Some(queue), lost, with_addresses, thread: Some(thread) })
    }

    pub(crate) fn record(&self, mut decision: Decision, addresses: &[IpAddr]) {
        if self.with_addresses {
            decision.addresses = addresses.to_vec();
        }
        if self.queue.as_ref().is_some_and(|queue| queue.try_send(decision).is_err()) {
            self.lost.fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Drop for AuditLog {
    fn drop(&mut self) {
        self.queue = None;
        self.thread.take().map(JoinHandle::join);
    }
}

struct Writer {
    node: Arc<Node>,
    file: BufWriter<File>,
    head: PathBuf,
    place: Place,
    last: Vec<u8>,
    /// How many amendments have been written since the start.
    amendments: usize,
}

impl Writer {
    fn open(path: &Path, node: Arc<Node>) -> io::Result<Self> {
        let file =
            OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?;
        let head = head_path(path);
        let after = |line: &[u8]| Line::parse(line).map(|(_, record)| record.place.after(line));
        let place = match last_line(&file)? {
            None => Place::default(),
            // Following the later of the two keeps a cut visible after a restart.
            Some(line) => [after(&line), std::fs::read(&head).ok().and_then(|line| after(&line))]
                .into_iter()
                .flatten()
                .max_by_key(|place| place.sequence)
                .ok_or_else(|| io::Error::other("it is not an audit log; move it away"))?,
        };
        let certificate = node.credential.der().to_vec();
        let mut writer =
            Self { node, file: BufWriter::new(file), head, place, last: Vec::new(), amendments: 0 };
        writer.append(Event::Start { format: FORMAT, certificate })?;
        writer.sync()?;
        Ok(writer)
    }

    fn run(&mut self, decisions: &mpsc::Receiver<Decision>, lost: &AtomicU64) -> io::Result<()> {
        while let Ok(first) = decisions.recv() {
            for decision in std::iter::once(first).chain(decisions.try_iter().take(QUEUE)) {
                self.note_amendments()?;
                self.append(Event::Decision(decision.into()))?;
            }
            if let lost @ 1.. = lost.swap(0, Ordering::Relaxed) {
                self.append(Event::Lost(lost))?;
            }
            self.sync()?;
            std::thread::sleep(PAUSE);
        }
        Ok(())
    }

    fn note_amendments(&mut self) -> io::Result<()> {
        for ratified in self.node.lineage().amendments().iter().skip(self.amendments) {
            self.append(Event::Amendment(self.amendments, blindwall_protocol::encode(ratified)))?;
            self.amendments += 1;
        }
        Ok(())
    }

    fn append(&mut self, event: Event) -> io::Result<()> {
        let record = serde_json::value::to_raw_value(&Record {
            place: self.place,
            unix_millis: unix_millis(),
            event,
        })?;
        let signature = self.node.identity.sign(&Line::to_sign(&record));
        self.last = serde_json::to_vec(&Line { record: &record, signature })?;
        self.last.push(b'\n');
        self.place = self.place.after(&self.last);
        self.file.write_all(&self.last)
    }

    /// The log reaches the disk before the head does, so a crash never looks like a cut.
    fn sync(&mut self) -> io::Result<()> {
        self.file.flush()?;
        self.file.get_ref().sync_data()?;
        let fresh = self.head.with_added_extension("new");
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&fresh)?;
        file.write_all(&self.last)?;
        file.sync_data()?;
        std::fs::rename(fresh, &self.head)
    }
}

/// The last whole line, after cutting off any half line that a crash left.
fn last_line(file: &File) -> io::Result<Option<Vec<u8>>> {
    let length = file.metadata()?.len();
    let start = length.saturating_sub(2 * MAX_LINE);
    let mut tail = vec![0; (length - start) as usize];
    file.read_exact_at(&mut tail, start)?;
    let whole = tail.iter().rposition(|&byte| byte == b'\n').map_or(0, |newline| newline + 1);
    let line = tail[..whole]
        .trim_ascii_end()
        .rsplit(|&byte| byte == b'\n')
        .next()
        .filter(|line| !line.is_empty());
    if line.is_some_and(|line| Line::parse(line).is_some()) {
        file.set_len(start + whole as u64)?;
    }
    Ok((length > 0).then(|| line.unwrap_or_default().to_vec()))
}
