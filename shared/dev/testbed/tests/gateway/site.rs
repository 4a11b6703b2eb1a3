//! A gateway with one listed peer in each family, and ways to see what it lets through.

use std::net::UdpSocket;
use std::thread;

use blindwall_testbed::{
    Cluster, Daemon, ECHO_PORT, Endpoint, Family, Flow, Network, PATIENCE, Protocol, SILENCE,
    wait_until,
};

pub struct Site {
    pub cluster: Cluster,
    pub network: Network,
}

impl Site {
    /// A routing gateway with these settings.
    pub fn start(settings: &[(&str, &str)]) -> Self {
        Self::start_on(Network::routed(), settings)
    }

    pub fn start_on(network: Network, settings: &[(&str, &str)]) -> Self {
        let site = Self { cluster: Cluster::builder().network(&network).init(), network };
        // On a busy machine a missed deadline must not pass for a verdict.
        site.gateway().configure("lookup_timeout", "'10s'");
        settings.iter().for_each(|(key, value)| site.gateway().configure(key, value));
        site.cluster.start_all();
        // The first version has its own recheck, which must not be taken for that of the deal.
        wait_until("the first version is enforced", || site.metric("flow_rechecks_total") >= 2.0);
        site.deal(&Family::ALL.map(|family| site.foe(family)));
        site
    }

    pub fn gateway(&self) -> &Daemon {
        self.cluster.gateway(1)
    }

    pub fn friend(&self, family: Family) -> Endpoint {
        self.network.peer(family, 0)
    }

    pub fn foe(&self, family: Family) -> Endpoint {
        self.network.peer(family, 1)
    }

    /// The IPv4 friend, foe and LAN host.
    pub fn cast(&self) -> [Endpoint; 3] {
        [self.friend(Family::V4), self.foe(Family::V4), self.network.inside(Family::V4)]
    }

    /// Replaces the list, and waits until the gateway enforces it.
    pub fn deal(&self, peers: &[Endpoint]) {
        self.rechecking(|| drop(self.cluster.load("default", peers).ok()));
    }

    /// Runs `add` or `remove` for one peer.
    pub fn patch(&self, command: &str, peer: &Endpoint) {
        self.cluster.admin(&[command, &peer.to_string()]).ok();
    }

    /// Changes settings by SIGHUP, and waits until they apply.
    pub fn reconfigure(&self, settings: &[(&str, &str)]) {
        settings.iter().for_each(|(key, value)| self.gateway().configure(key, value));
        self.rechecking(|| self.gateway().reload());
    }

    /// Kills two of the four servers, and waits until the gateway has noticed.
    pub fn lose_quorum(&self) {
        self.cluster.servers()[..2].iter().for_each(Daemon::kill);
        wait_until("the gateway is not ready", || !self.gateway().is_ready());
    }

    pub fn metric(&self, name: &str) -> f64 {
        self.gateway().metrics().sum(&format!("blindwall_{name}"), &[])
    }

    pub fn packets(&self, verdict: &str) -> f64 {
        self.gateway().metrics().sum("blindwall_packets_total", &[("verdict", verdict)])
    }

    fn rechecking(&self, cause: impl FnOnce()) {
        let before = self.metric("flow_rechecks_total");
        cause();
        wait_until("the rules are rewritten", || self.metric("flow_rechecks_total") > before);
    }
}

/// Requires that new flows of every protocol are answered between each pair.
#[track_caller]
pub fn assert_reach(pairs: &[(&Endpoint, &Endpoint)]) {
    for (from, to) in pairs {
        for protocol in Protocol::ALL {
            assert!(from.reaches(to, protocol), "{protocol:?} from {from} to {to} is dropped");
        }
    }
}

/// Requires that none is. The silences are waited out together.
pub fn assert_dropped(pairs: &[(&Endpoint, &Endpoint)]) {
    thread::scope(|scope| {
        for (from, to) in pairs {
            for protocol in Protocol::ALL {
                scope.spawn(move || {
                    assert!(from.is_dropped(to, protocol), "{protocol:?} from {from} reaches {to}");
                });
            }
        }
    });
}

/// A TCP flow and a UDP flow.
pub fn open_flows(from: &Endpoint, to: &Endpoint) -> [Flow; 2] {
    [Protocol::Tcp, Protocol::Udp].map(|protocol| Flow::open(from, to, protocol))
}

#[track_caller]
pub fn assert_carry_on(flows: &mut [Flow]) {
    assert!(flows.iter_mut().all(|flow| flow.echoes(PATIENCE)), "an open flow has stopped");
}

pub fn wait_until_stopped(flows: &mut [Flow]) {
    thread::scope(|scope| {
        for flow in flows {
            scope.spawn(|| wait_until("an open flow stops", || !flow.echoes(SILENCE)));
        }
    });
}

/// A UDP socket that is connected to an echo server.
pub fn datagrams(from: &Endpoint, to: &Endpoint) -> UdpSocket {
    let socket = from.host.run(|| UdpSocket::bind((from.address, 0))).unwrap();
    socket.connect((to.address, ECHO_PORT)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// Sends the first packet of `count` new flows.
pub fn burst(from: &Endpoint, to: &Endpoint, count: usize) {
    from.host.run(|| {
        for _ in 0..count {
            let socket = UdpSocket::bind((from.address, 0)).unwrap();
            socket.send_to(b"burst", (to.address, ECHO_PORT)).unwrap();
        }
    });
}
