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
    /// How often each open flow has echoed.
    echoes: [AtomicU64; Family::ALL.len() * Protocol::ALL.len()],
    /// How many listed peers have called. An unlisted one follows each, if the gateway is there.
    callers: AtomicU64,
}

impl<'a> Traffic<'a> {
    pub fn new(network: &'a Network) -> Self {
        let [gateway_changes, callers] = [0; 2].map(AtomicU64::new);
        Self { network, over: false.into(), gateway_changes, echoes: Default::default(), callers }
    }

    /// Sends packets until the work is done, and fails if any of them met the wrong fate.
    pub fn run_during(&self, work: impl FnOnce()) {
        let open = |family| {
            let peer = self.network.peer(family, 0);
            let inside = self.network.inside(family);
            Protocol::ALL.map(|protocol| Flow::open(&peer, &inside, protocol))
        };
        let flows: Vec<_> = Family::ALL.into_iter().flat_map(open).collect();
        thread::scope(|scope| {
            // Taking turns would hide a short outage: TCP would wait it out, and UDP never meet it.
            for (mut flow, echoes) in flows.into_iter().zip(&self.echoes) {
                scope.spawn(move || {
                    self.repeat(|| {
                        assert!(flow.echoes(ANSWER), "an open flow lost a packet");
                        echoes.fetch_add(1, SeqCst);
                    });
                });
            }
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
        let before = self.echoes.each_ref().map(|echoes| echoes.load(SeqCst));
        for (echoes, before) in self.echoes.iter().zip(before) {
            wait_until("an open flow carries on", || echoes.load(SeqCst) >= before + 2);
        }
    }

    fn repeat(&self, mut send: impl FnMut()) {
        while !self.over.load(SeqCst) {
            send();
            thread::sleep(PACE);
        }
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
        let echoes: u64 = self.echoes.iter().map(|echoes| echoes.load(SeqCst)).sum();
        write!(f, "{callers} listed callers, none passed; {echoes} echoes on open flows")
    }
}
