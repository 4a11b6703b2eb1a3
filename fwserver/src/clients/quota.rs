//! What each enrolled client may use: connections, memory for its proposals, and unless it is an admin, probes a second.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use blindwall_node::frames::LARGE_FRAME;
use blindwall_protocol::dialect::Dialect;
use blindwall_protocol::identity::Name;
use blindwall_protocol::message::{MAX_BATCH, Refusal, Report};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::threads::lock;

/// For each name, so that one client cannot crowd out another.
const MAX_CONNECTIONS: usize = 64;

/// The bytes of one client's updates that may wait for the log, over all its connections.
const PROPOSAL_BYTES: usize = 2 * LARGE_FRAME;

/// A gateway reports once a second, so one that has not for this long has stopped.
const REPORT_LIFE: Duration = Duration::from_secs(3);

pub struct Quotas {
    rate: f64,
    clients: Mutex<HashMap<Name, Quota>>,
}

struct Quota {
    seats: Arc<Semaphore>,
    proposals: Arc<Semaphore>,
    /// Each connection of release 1's dialect holds a copy.
    outdated: Arc<()>,
    report: Option<(Report, Instant)>,
    tokens: f64,
    filled: Instant,
}

/// The right to one connection.
pub struct Seat {
    _permit: OwnedSemaphorePermit,
    _outdated: Option<Arc<()>>,
}

impl Quotas {
    pub fn new(probes_per_second: NonZeroU32) -> Self {
        Self { rate: probes_per_second.get().into(), clients: Mutex::default() }
    }

    pub fn seat(&self, client: Name, dialect: Dialect) -> Result<Seat, Refusal> {
        self.with(client, |quota| {
            Ok(Seat {
                _permit: quota.seats.clone().try_acquire_owned().map_err(|_| Refusal::Busy)?,
                _outdated: (dialect == Dialect::First).then(|| quota.outdated.clone()),
            })
        })
    }

    /// Room for an update of this size to wait in.
    pub fn proposal(&self, client: Name, bytes: usize) -> Result<OwnedSemaphorePermit, Refusal> {
        let room = self.with(client, |quota| quota.proposals.clone());
        room.try_acquire_many_owned(bytes.min(PROPOSAL_BYTES) as u32).map_err(|_| Refusal::Busy)
    }

    /// The oldest dialect among a client's connections, if it has any.
    pub fn dialect(&self, client: Name) -> Option<Dialect> {
        self.with(client, |quota| match Arc::strong_count(&quota.outdated) {
            1 => (quota.seats.available_permits() < MAX_CONNECTIONS).then_some(Dialect::Second),
            _ => Some(Dialect::First),
        })
    }

    pub fn note_report(&self, client: Name, report: Report) {
        self.with(client, |quota| quota.report = Some((report, Instant::now())));
    }

    /// What a gateway last said, if it is still connected and saying so.
    pub fn report(&self, client: Name) -> Option<Report> {
        self.dialect(client)?;
        self.with(client, |quota| quota.report)
            .filter(|(_, at)| at.elapsed() < REPORT_LIFE)
            .map(|(it, _)| it)
    }

    /// Takes probes from a token bucket, if it holds enough.
    pub fn spend(&self, client: Name, probes: usize, now: Instant) -> bool {
        self.with(client, |quota| {
            let earned = now.saturating_duration_since(quota.filled).as_secs_f64() * self.rate;
            (quota.tokens, quota.filled) =
                ((quota.tokens + earned).min(self.burst()), now.max(quota.filled));
            let affordable = quota.tokens >= probes as f64;
            if affordable {
                quota.tokens -= probes as f64;
            }
            affordable
        })
    }

    /// A second's worth, and at least one whole batch.
    fn burst(&self) -> f64 {
        self.rate.max(MAX_BATCH as f64)
    }

    fn with<T>(&self, client: Name, change: impl FnOnce(&mut Quota) -> T) -> T {
        let fresh = || Quota {
            seats: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            proposals: Arc::new(Semaphore::new(PROPOSAL_BYTES)),
            outdated: Arc::default(),
            report: None,
            tokens: self.burst(),
            filled: Instant::now(),
        };
        change(lock(&self.clients).entry(client).or_insert_with(fresh))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_gateway_has_its_own_rate() {
        let quotas = Quotas::new(NonZeroU32::new(10_000).unwrap());
        let [one, two]: [Name; 2] = ["gateway-1", "gateway-2"].map(|name| name.parse().unwrap());
        let start = Instant::now() + Duration::from_secs(60);
        assert!(quotas.spend(one, 10_000, start) && !quotas.spend(one, 1, start));
        assert!(quotas.spend(two, 10_000, start));
        let later = start + Duration::from_millis(500);
        assert!(!quotas.spend(one, 5001, later) && quotas.spend(one, 5000, later));
    }
}
