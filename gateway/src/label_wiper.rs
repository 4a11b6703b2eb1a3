//! Wipes old clearances from the labels of open flows, so that they can take the current one.
//!
//! This is only for speed. Until then such a flow passes by its peer's place in a set, which takes
//! the kernel a little longer. It has its own thread, because there may be a million flows.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Instant;
use std::{io, thread};

use crate::kernel::conntrack;
use crate::labels::{CLEARANCE_MASK, Clearance};

/// After a pass over the flows, the next waits this many times as long as it took.
const REST: u32 = 10;

/// The thread ends when this is dropped.
pub struct LabelWiper {
    clearances: mpsc::Sender<Clearance>,
    wiped: Arc<AtomicBool>,
}

impl LabelWiper {
    pub fn start() -> io::Result<Self> {
        let (clearances, requests) = mpsc::channel::<Clearance>();
        let wiped = Arc::new(AtomicBool::new(false));
        let report = wiped.clone();
        thread::Builder::new().name("labels".into()).spawn(move || {
            while let Ok(oldest) = requests.recv() {
                let current = requests.try_iter().last().unwrap_or(oldest);
                let start = Instant::now();
                match conntrack::wipe_labels(CLEARANCE_MASK, current.bits()) {
                    Ok(0) => {}
                    Ok(_) => report.store(true, Relaxed),
                    Err(error) => tracing::debug!(%error, "cannot wipe old labels"),
                }
                thread::sleep(start.elapsed() * REST);
            }
        })?;
        Ok(Self { clearances, wiped })
    }

    /// Has every other clearance wiped, soon.
    pub fn keep_only(&self, clearance: Clearance) {
        // If the thread has died, flows are only slower.
        let _ = self.clearances.send(clearance);
    }

    /// Whether a pass has wiped labels since the last call.
    pub fn take_wiped(&self) -> bool {
        self.wiped.swap(false, Relaxed)
    }
}
