//! Updates from both admins, each mirrored in the model.

use std::thread;

use blindwall_testbed::{
    Admin, Cluster, Endpoint, Family, Model, Network, Programs, Protocol, Span, wait_until,
};

use super::traffic;
use crate::{path_in, rules_in};

/// How many peers call before any rule names them, so that an update finds their verdicts cached.
const AHEAD: u64 = 32;

#[derive(Clone, Copy, Debug)]
enum Who {
    /// Runs whatever the cluster's own admin has installed.
    First,
    /// Runs this build.
    Second,
}

impl Who {
    const BOTH: [Self; 2] = [Self::First, Self::Second];

    fn command(self, cluster: &Cluster, arguments: &[&str]) -> Admin {
        match self {
            Self::First => cluster.admin(arguments),
            Self::Second => cluster
                .admin_with(&Programs::current(), arguments)
                .env("BLINDWALL_CONFIG", path_in(cluster, "admin-2")),
        }
    }
}

/// Every rule is about one of the network's strangers, so that packets can test it.
pub struct Updates<'a> {
    network: &'a Network,
    model: Model,
    /// How many strangers some rule has named.
    named: u64,
    /// The timed rules that the next patches remove: each admin removes the other's.
    to_remove: Vec<Span>,
    count: usize,
}

impl<'a> Updates<'a> {
    /// Enrolls the second admin.
    pub fn new(cluster: &Cluster, network: &'a Network) -> Self {
        cluster.admin(&["enroll", "admin", &path_in(cluster, "admin-2")]).ok();
        let mut model = Model::default();
        model.add(traffic::LIST, false, traffic::listed_callers(network));
        Self { network, model, named: 0, to_remove: Vec::new(), count: 0 }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Each admin removes a timed rule, and adds a permanent one, a timed one and one that lapses.
    pub fn patch(&mut self, cluster: &Cluster) {
        let mut older = std::mem::take(&mut self.to_remove);
        for who in Who::BOTH {
            if let Some(span) = older.pop() {
                self.run(cluster, who, &["remove", &span.to_string()], "");
                self.model.remove(span);
            }
            let [permanent, timed, lapsing] = [(); 3].map(|()| self.fresh());
            self.run(cluster, who, &["add", &permanent.to_string()], "");
            self.run(cluster, who, &["add", &timed.to_string(), "--for", "1d"], "");
            self.run(cluster, who, &["add", &lapsing.to_string(), "--for", "2s"], "");
            self.model.add("manual", false, permanent);
            self.model.add("manual", false, timed);
            self.to_remove.push(timed);
        }
    }

    /// Each admin replaces a list of its own, and allows one of the peers in it.
    pub fn deal(&mut self, cluster: &Cluster) {
        for who in Who::BOTH {
            let list = format!("{who:?}");
            let [blocked, allowed] = [(); 2].map(|()| self.fresh());
            let text = format!("{blocked}\n{allowed}\n");
            self.run(cluster, who, &["load", "-", "--list", &list], &text);
            self.run(cluster, who, &["add", &allowed.to_string(), "--allow"], "");
            self.model.load(&list, false, [blocked, allowed]);
            self.model.add("manual", true, allowed);
        }
    }

    /// Requires the model's rules of both admins, and its verdicts of the servers and the gateway.
    pub fn verify(&self, cluster: &Cluster) {
        let listed = |who: Who| rules_in(&who.command(cluster, &["list"]).ok());
        let timers = || cluster.server(1).metrics().sum("blindwall_timed_bans", &[]);
        cluster.wait_until_all_ok();
        wait_until("the short rules lapse", || timers() == self.to_remove.len() as f64);
        cluster.wait_for_gateways();
        for who in Who::BOTH {
            assert_eq!(listed(who), self.model, "the rules that the {who:?} admin reads");
        }

        let peers: Vec<_> = (0..self.named + AHEAD).map(|n| self.network.stranger(n)).collect();
        let addresses: Vec<_> = peers.iter().map(|peer| peer.address).collect();
        cluster.assert_matches(&self.model, &addresses);
        self.assert_filters(&peers, &self.model.verdicts(&addresses));
        assert_eq!(cluster.accused(), [0; 0], "servers that the gateway takes for liars");
        for server in cluster.servers() {
            let accused = server.metrics().raised("blindwall_peer_lies_total", "server");
            assert!(accused.is_empty(), "{} takes {accused:?} for liars", server.name());
        }
    }

    fn assert_filters(&self, peers: &[Endpoint], verdicts: &[bool]) {
        let inside = &self.network.inside(Family::V6);
        thread::scope(|scope| {
            for (peer, &blocked) in peers.iter().zip(verdicts) {
                scope.spawn(move || match blocked {
                    true => assert!(peer.is_dropped(inside, Protocol::Udp), "{peer} passed"),
                    false => assert!(peer.reaches(inside, Protocol::Udp), "{peer} was dropped"),
                });
            }
        });
    }

    /// With one machine down at most, every update must succeed at the first try.
    fn run(&mut self, cluster: &Cluster, who: Who, arguments: &[&str], input: &str) {
        who.command(cluster, arguments).stdin(input).ok();
        self.count += 1;
    }

    fn fresh(&mut self) -> Span {
        self.named += 1;
        self.network.stranger(self.named - 1).address.into()
    }
}
