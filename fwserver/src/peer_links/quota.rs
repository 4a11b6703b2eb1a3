//! What one peer's messages may cost this server before they are handled.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use blindwall_node::frames::LARGE_FRAME;
use blindwall_protocol::VaultName;
use blindwall_protocol::message::{Computation, Step};
use blindwall_protocol::rights::Lookups;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::repair;
use crate::threads::lock;

/// The bytes of one peer's messages that may wait for the log.
const LOG_QUOTA: usize = 2 * LARGE_FRAME;

/// The most of them in number. The log takes all peers' messages in turn, and each may cost it a
/// signature check.
const LOG_MESSAGES: usize = 64;

/// A peer's steps for a vault wait under this many separate quotas: one for updates and repairs, and the rest
/// for the lookups of different clients, so that one client's litter cannot crowd out the others.
const STEP_QUOTAS: usize = 8;
const STEP_QUOTA: usize = 16 << 20;

/// That for lookups in a vault other than `main`, of which there can be many.
const SMALL_STEP_QUOTA: usize = 1 << 20;

/// What a waiting step costs beside its payload.
const STEP_OVERHEAD: usize = 256;

/// How long a peer's link rests after each request to resend, and for each byte resent.
const RESEND_REST: Duration = Duration::from_millis(1);
const RESEND_REST_PER_BYTE: Duration = Duration::from_nanos(50);

pub struct Quota {
    log: Arc<Semaphore>,
    vaults: Mutex<BTreeMap<VaultName, VaultQuota>>,
}

struct VaultQuota {
    steps: [Arc<Semaphore>; STEP_QUOTAS],
    repairs: Arc<Semaphore>,
}

impl Default for Quota {
    fn default() -> Self {
        Self { log: Semaphore::new(LOG_QUOTA).into(), vaults: Mutex::default() }
    }
}

impl VaultQuota {
    fn new(vault: VaultName) -> Self {
        let size =
            |index| if index == 0 || vault.is_main() { STEP_QUOTA } else { SMALL_STEP_QUOTA };
        Self {
            steps: std::array::from_fn(|index| Semaphore::new(size(index)).into()),
            repairs: Semaphore::new(4 * repair::WINDOW).into(),
        }
    }
}

impl Quota {
    /// Waits for room for a message to the log, which stalls the peer's link meanwhile.
    pub async fn log_message(&self, bytes: usize) -> OwnedSemaphorePermit {
        let cost = bytes.max(LOG_QUOTA / LOG_MESSAGES) as u32;
        self.log.clone().acquire_many_owned(cost).await.expect("the quota is never closed")
    }

    /// Room for a step to wait in. Without it the step is dropped.
    pub fn step(&self, vault: VaultName, step: &Step) -> Option<OwnedSemaphorePermit> {
        let quota = match step.computation {
            Computation::Update(_) | Computation::Repair(_) => 0,
            Computation::Lookup(batch) => match batch.client.role.rights().lookups {
                Lookups::Unmetered | Lookups::Metered => 1,
                Lookups::Budgeted | Lookups::Refused => {
                    2 + usize::from(batch.client.number) % (STEP_QUOTAS - 2)
                }
            },
        };
        let cost = (step.payload.len() + STEP_OVERHEAD) as u32;
        self.of(vault, |it| &it.steps[quota]).try_acquire_many_owned(cost).ok()
    }

    /// Room for one request for a piece of shares. Without it the request is dropped.
    pub fn repair(&self, vault: VaultName) -> Option<OwnedSemaphorePermit> {
        self.of(vault, |it| &it.repairs).try_acquire_owned().ok()
    }

    fn of(
        &self,
        vault: VaultName,
        pick: impl FnOnce(&VaultQuota) -> &Arc<Semaphore>,
    ) -> Arc<Semaphore> {
        pick(lock(&self.vaults).entry(vault).or_insert_with(|| VaultQuota::new(vault))).clone()
    }
}

/// How long to read nothing from a peer after resending it this many bytes. A few bytes ask for
/// many, so asking must not be free.
pub fn rest_after_resending(bytes: usize) -> Duration {
    RESEND_REST + RESEND_REST_PER_BYTE * bytes as u32
}

#[cfg(test)]
mod tests {
    use blindwall_protocol::Version;
    use blindwall_protocol::vote::BatchId;
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_peers_small_messages_to_the_log_are_limited_in_number() {
        let quota = Quota::default();
        let taken = (0..10_000)
            .map_while(|_| tokio::task::unconstrained(quota.log_message(1)).now_or_never());
        let mut waiting: Vec<_> = taken.collect();
        assert_eq!(waiting.len(), 64);
        waiting.pop();
        assert!(quota.log_message(1).now_or_never().is_some());
    }

    #[test]
    fn steps_for_one_gateway_leave_room_for_updates_and_for_other_clients() {
        let step = |computation| Step { computation, step: 0, payload: vec![0; 1 << 16] };
        let lookup = |client: &str| {
            step(Computation::Lookup(BatchId {
                client: client.parse().unwrap(),
                stream: 0,
                sequence: 0,
            }))
        };
        let quota = Quota::default();
        let litter: Vec<_> =
            (0..10_000).map_while(|_| quota.step(VaultName::MAIN, &lookup("gateway-1"))).collect();
        assert!(litter.len() < 256, "{} steps wait", litter.len());
        for other in [step(Computation::Update(Version(1))), lookup("admin-1"), lookup("gateway-2")]
        {
            assert!(
                quota.step(VaultName::MAIN, &other).is_some(),
                "no room for {:?}",
                other.computation
            );
        }
        assert!(quota.step("other".parse().unwrap(), &lookup("gateway-1")).is_some());
    }
}
