//! Traffic and updates while servers are killed in turn. `make soak` runs it for ten minutes.

use std::thread;
use std::time::{Duration, Instant};

use blindwall_testbed::{
    Cluster, Daemon, Family, Flow, Network, PATIENCE, Protocol, isolated, setting,
};

use crate::packets::list_odd_peers;
use crate::support::{Mirrored, listed, start_with_gateway};

const PACE: Duration = Duration::from_millis(5);

#[test]
fn no_wrong_verdict_and_no_leak() {
    isolated(|| {
        let time = Duration::from_secs(setting("BLINDWALL_SOAK_SECONDS", 8));
        let network = Network::routed();
        let mut cluster = Mirrored::loaded(start_with_gateway(Cluster::builder(), &network));
        // The cache must fill early, or its growth would pass for a leak.
        cluster.gateway(1).configure("cache_size", "1000");
        cluster.gateway(1).restart();
        list_odd_peers(&cluster, &network);
        cluster.model = listed(&cluster);

        soak(&mut cluster, &network, time / 4);
        let warm = usage(&cluster);
        let (flows, kills) = soak(&mut cluster, &network, time * 3 / 4);
        println!("after warming up: {flows} new flows and {kills} kills, with no wrong verdict");
        for ((name, memory, descriptors), warm) in usage(&cluster).into_iter().zip(warm) {
            println!("{name}: {} to {memory} KiB, {} to {descriptors} descriptors", warm.1, warm.2);
            assert!(memory <= warm.1 + 8192 && descriptors <= warm.2 + 4, "{name} leaks");
        }
        assert_eq!(cluster.accused(), [0; 0]);
    });
}

/// Returns the numbers of new flows and of kills.
fn soak(cluster: &mut Mirrored, network: &Network, time: Duration) -> (u64, usize) {
    let end = Instant::now() + time;
    thread::scope(|scope| {
        let churn = scope.spawn(|| churn(cluster, network, end));
        let (foe, inside) = (network.peer(Family::V6, 1), network.inside(Family::V6));
        let mut lasting = Flow::open(&network.peer(Family::V6, 0), &inside, Protocol::Tcp);
        let mut flows = 0;
        while !churn.is_finished() {
            let stranger = network.stranger(rand::random());
            assert!(stranger.reaches(&inside, Protocol::Udp), "an unlisted peer was dropped");
            assert!(lasting.echoes(PATIENCE), "an open flow stopped");
            foe.round_trip(&inside, Protocol::Udp, PACE);
            assert_eq!(network.delivered_from(&foe), 0, "a listed peer got through");
            flows += 2;
        }
        (flows, churn.join().unwrap())
    })
}

/// Kills a server, bans and unbans a peer while it is down, and lets it catch up.
fn churn(cluster: &mut Mirrored, network: &Network, end: Instant) -> usize {
    let (peer, inside) = (network.peer(Family::V4, 2), network.inside(Family::V4));
    let mut kills = 0;
    while Instant::now() < end {
        // Server 1 is spared, since only a server that stays up can show a leak.
        cluster.server(2 + kills % 3).kill();
        cluster.add(peer.address.into());
        peer.wait_until_dropped(&inside, Protocol::Udp);
        if kills % 4 == 1 {
            cluster.admin(&["reshare"]).ok();
        }
        cluster.remove(peer.address.into());
        peer.wait_until_forwarded(&inside, Protocol::Udp);
        cluster.start_all();
        cluster.wait_for_gateways();
        cluster.verify();
        kills += 1;
    }
    kills
}

fn usage(cluster: &Cluster) -> [(String, u64, usize); 2] {
    let measure = |daemon: &Daemon| (daemon.name(), daemon.memory() >> 10, daemon.descriptors());
    [cluster.gateway(1), cluster.server(1)].map(measure)
}
