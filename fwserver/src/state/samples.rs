//! States and updates for tests.

use std::sync::Arc;

use blindwall_filter::{Filter, Pseudonym};
use blindwall_mpc::Csprng;
use blindwall_protocol::head::{CertifiedHead, Deal, DealId, DealKeys, Head};
use blindwall_protocol::identity::Identity;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::update::{Command, Domain, Order, Patch, Timer, TimerId, Update};
use blindwall_protocol::{Digest, Version};

use super::{Chain, Decided, Invalid, State, Work};

/// A cluster of format 1, whose orders can be signed without the state before them.
pub const CLUSTER: Domain = Domain { cluster: Digest([7; 32]), binds_state: false };

pub fn identity(name: &str) -> Identity {
    Identity::generate(&mut Csprng::from_seed(blake3::hash(name.as_bytes()).into()))
}

pub fn deal(id: u8, roster: &[&str]) -> Deal {
    let (id, keys) = (DealId([id; 16]), DealKeys::generate(&mut Csprng::from_seed([id; 32])));
    let roster = roster
        .iter()
        .map(|name| keys.enroll(id, identity(name).member(name.parse().unwrap())).unwrap());
    let layout = Layout { filter: Filter::new(256, 1e-3, 1).unwrap(), allow_pages: 1, buckets: 1 };
    Deal { id, layout, roster: roster.collect() }
}

pub fn start() -> State {
    State {
        head: Head::genesis(deal(1, &["admin-1", "admin-2", "gateway-1"])),
        timers: Arc::default(),
    }
}

pub fn timer(deadline: u64) -> Arc<Timer> {
    Arc::new(Timer { id: TimerId { deadline, tag: 1 }, entries: vec![Pseudonym(deadline)] })
}

pub fn patch(timers: Vec<Arc<Timer>>) -> Command {
    Command::Patch(Patch {
        entries: vec![Pseudonym(1)],
        pages: vec![0],
        timers,
        cancelled: vec![],
        shares: vec![],
    })
}

pub fn signed(by: &str, base: u64, command: Command) -> Update {
    Order { base: Version(base), command }.sign(
        CLUSTER,
        &start().head,
        by.parse().unwrap(),
        &identity(by),
    )
}

pub fn after(state: &State, update: &Update) -> Result<State, Invalid> {
    state.next(CLUSTER, update, update.digest())
}

/// A version as the chain keeps it, with no certificate.
pub fn decided(State { head, timers }: State, work: Work) -> Decided {
    Decided { certified: Arc::new(CertifiedHead { head, commit: None }), timers, work, size: 0 }
}

/// A chain from [`start`], with a version for each piece of work.
pub fn chain(works: impl IntoIterator<Item = Work>) -> Chain {
    let mut chain = Chain::new(start().head);
    for work in works {
        let base = chain.head().version.0;
        let command = match work {
            Work::Deal => {
                let deal = deal(base as u8 + 2, &["admin-1"]);
                Command::Deal { deal: Arc::new(deal), timers: vec![] }
            }
            _ => patch(vec![]),
        };
        let state = after(&chain.latest().state(), &signed("admin-1", base, command)).unwrap();
        chain.push(decided(state, work));
    }
    chain
}
