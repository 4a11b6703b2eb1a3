//! Packets that never stop during an upgrade, each with only one right fate.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;
use std::{fmt, panic, thread};

use blindwall_testbed::{Family, Flow, Network, Protocol, Span, wait_until};

/// The list that holds the [`listed_callers`].
pub const LIST: &str = "callers";

/// Where the numbers of the strangers that call start.
const UNLISTED: u64 = 1 << 62;
const LISTED: u64 = 1 << 63;

const PACE: Duration = Duration::from_millis(10);
/// Longer than the gateway waits for a verdict.
const ANSWER: Duration = Duration::from_secs(10);

/// One network with a listed caller for every try, so that no verdict comes from the cache.
pub fn listed_callers(network: &Network) -> Span {
    let [first, last] = [LISTED, LISTED + u64::from(u32::MAX)].map(|n| network.stranger(n).address);
    Span { first, last }
}

pub struct Traffic<'a> {
    network: &'a Network,
    over: AtomicBool,
    /// Rises as the gateway goes away and again as it is back, so it is odd meanwhile.
    gateway_changes: AtomicU64,
    /// How often every open flow has echoed.
    rounds: AtomicU64,
    /// How many listed peers have called. An unlisted one follows each, if the gateway is there.
    callers: AtomicU64,
}

impl<'a> Traffic<'a> {
    pub fn new(network: &'a Network) -> Self {
        let [gateway_changes, rounds, callers] = [0; 3].map(AtomicU64::new);
        Self { network, over: false.into(), gateway_changes, rounds, callers }
    }

    /// Sends packets until the work is done, and fails if any of them met the wrong fate.
    pub fn run_during(&self, work: impl FnOnce()) {
        let open = |family| {
            let peer = self.network.peer(family, 0);
            let inside = self.network.inside(family);
            Protocol::ALL.map(|protocol| Flow::open(&peer, &inside, protocol))
        };
        let mut flows: Vec<_> = Family::ALL.into_iter().flat_map(open).collect();
        thread::scope(|scope| {
            scope.spawn(|| self.repeat(|| self.use_open_flows(&mut flows)));
            scope.spawn(|| self.repeat(|| self.call_anew()));
            let result = panic::catch_unwind(panic::AssertUnwindSafe(work));
            self.over.store(true, SeqCst);
            result.unwrap_or_else(|panic| panic::resume_unwind(panic));
        });
        let passed = (0..self.callers.load(SeqCst)).map(|n| self.network.stranger(LISTED + n));
        let passed = passed.filter(|caller| self.network.delivered_from(caller) > 0).count();
        assert_eq!(passed, 0, "listed peers got through");
    }

    /// While the gateway is away, new flows follow its failure policy, which drops them.
    pub fn excusing_new_flows(&self, restart: impl FnOnce()) {
        self.gateway_changes.fetch_add(1, SeqCst);
        restart();
        self.gateway_changes.fetch_add(1, SeqCst);
    }

    /// Waits until every open flow has carried a packet that was sent after this call.
    pub fn wait_for_open_flows(&self) {
        let before = self.rounds.load(SeqCst);
        wait_until("the open flows carry on", || self.rounds.load(SeqCst) >= before + 2);
    }

    fn repeat(&self, mut send: impl FnMut()) {
        while !self.over.load(SeqCst) {
            send();
            thread::sleep(PACE);
        }
    }

    /// UDP and ICMP send nothing twice, so one lost packet fails this.
    fn use_open_flows(&self, flows: &mut [Flow]) {
        for flow in flows {
            assert!(flow.echoes(ANSWER), "an open flow lost a packet");
        }
        self.rounds.fetch_add(1, SeqCst);
    }

    fn call_anew(&self) {
        let number = self.callers.fetch_add(1, SeqCst);
        let inside = self.network.inside(Family::V6);
        self.network.stranger(LISTED + number).round_trip(&inside, Protocol::Udp, PACE);

        let before = self.gateway_changes.load(SeqCst);
        if before.is_multiple_of(2) {
            let answered = self.network.stranger(UNLISTED + number).reaches(&inside, Protocol::Udp);
            let excused = self.gateway_changes.load(SeqCst) != before;
            assert!(answered || excused, "an unlisted peer was dropped");
        }
    }
}

impl fmt::Display for Traffic<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let callers = self.callers.load(SeqCst);
        let rounds = self.rounds.load(SeqCst);
        write!(f, "{callers} listed callers, none passed; {rounds} echoes on each open flow")
    }
}
