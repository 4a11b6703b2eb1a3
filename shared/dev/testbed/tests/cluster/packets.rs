//! Real lists and real packets, with servers up, down and lying.

use std::path::Path;
use std::thread;

use blindwall_testbed::{
    Addresses, Cluster, Family, Fault, Intervals, Model, Network, PEERS, Protocol, isolated,
    wait_until,
};

use crate::support::{real_lists, span, start_with_gateway};

const REAL_LISTS: [&str; 3] = ["firehol_level1.netset", "spamhaus_dropv6.txt", "ipsum.txt"];

#[test]
fn verdicts_on_real_lists_agree_with_an_interval_search() {
    let Some(folder) = real_lists("verdicts on real lists") else { return };
    // At the default rate, a third of a million lookups would now and then meet a false positive.
    let cluster = Cluster::builder().flags("--false-positive-rate 1e-10").start();
    load_real_lists(&cluster, &folder);
    let model = read_real_lists(&folder);
    assert_eq!(model.rules.len(), 2511 + 91 + 120_430);
    cluster.assert_matches(&model, &model.edges());
}

#[test]
fn packets_get_the_right_verdict_with_any_one_server_dead_or_lying() {
    let folder = real_lists("packets beside real lists");
    isolated(|| {
        let real = folder.as_deref().map(read_real_lists).unwrap_or_default();
        let real: Intervals = real.rules.iter().map(|rule| rule.span).collect();
        let addresses = Addresses::avoiding(|block| real.touches(block.into()));
        let network = Network::routed_at(addresses.expect("the lists cover every test block"));
        let cluster = start_with_gateway(Cluster::builder(), &network);
        folder.inspect(|folder| load_real_lists(&cluster, folder));
        list_odd_peers(&cluster, &network);

        // Each round has peers of its own, so that no verdict comes from the cache.
        let mut pairs = 0..PEERS / 2;
        let mut next_pair = || pairs.next().expect("there are peers for every round");
        assert_filters(&network, next_pair());
        for server in cluster.servers() {
            server.kill();
            assert_filters(&network, next_pair());
            server.restart();
            cluster.wait_for_gateways();
        }
        assert_eq!(cluster.accused(), [0; 0]);

        for id in 1..=4 {
            cluster.server(id).restart_with(Fault::Lie);
            wait_until("the gateway names the liar", || {
                let stranger = network.stranger(rand::random());
                assert!(stranger.reaches(&network.inside(Family::V6), Protocol::Udp));
                cluster.accused().contains(&id)
            });
            assert_filters(&network, next_pair());
            assert_eq!(cluster.accused(), Vec::from_iter(1..=id));
            cluster.server(id).restart();
            cluster.wait_for_gateways();
        }

        cluster.server(1).kill();
        cluster.server(3).kill();
        let pair = next_pair();
        assert_dropped(&network, 2 * pair + 1);
        assert_dropped(&network, 2 * pair);
        // What the failure policy dropped must not have been remembered as a verdict.
        cluster.start_all();
        cluster.wait_for_gateways();
        assert_filters(&network, pair);
    });
}

/// Lists every second peer, and waits until the gateway knows.
pub fn list_odd_peers(cluster: &Cluster, network: &Network) {
    let odd = (1..PEERS).step_by(2).flat_map(|index| Family::ALL.map(|f| network.peer(f, index)));
    cluster.load("peers", odd).ok();
    cluster.wait_for_gateways();
}

/// Requires that the pair's even peer passes and its odd one does not, in every way.
pub fn assert_filters(network: &Network, pair: u8) {
    for (family, protocol) in kinds() {
        let (friend, inside) = (network.peer(family, 2 * pair), network.inside(family));
        assert!(friend.reaches(&inside, protocol), "{protocol:?} from {friend} was dropped");
        assert!(inside.reaches(&friend, protocol), "{protocol:?} to {friend} was dropped");
        assert!(friend.reaches(&network.edge(family), protocol), "{protocol:?} to the gateway");
    }
    assert_dropped(network, 2 * pair + 1);
}

fn assert_dropped(network: &Network, index: u8) {
    let delivered = || {
        let sources =
            Family::ALL.map(|family| [network.peer(family, index), network.inside(family)]);
        sources.as_flattened().iter().map(|source| network.delivered_from(source)).sum::<u64>()
    };
    let before = delivered();
    thread::scope(|scope| {
        for (family, protocol) in kinds() {
            let peer = || network.peer(family, index);
            let (inside, edge) = (network.inside(family), network.edge(family));
            for (from, to) in [(peer(), inside.clone()), (inside, peer()), (peer(), edge)] {
                scope.spawn(move || {
                    assert!(from.is_dropped(&to, protocol), "{protocol:?} {from} to {to} passed");
                });
            }
        }
    });
    assert_eq!(delivered(), before, "a packet got through, and only its reply was dropped");
}

fn kinds() -> impl Iterator<Item = (Family, Protocol)> {
    Family::ALL.into_iter().flat_map(|family| Protocol::ALL.map(|protocol| (family, protocol)))
}

fn load_real_lists(cluster: &Cluster, folder: &Path) {
    for name in REAL_LISTS {
        cluster.admin(&["load", "--list", name, &folder.join(name).to_string_lossy()]).ok();
    }
}

/// These three have an entry at the start of each line, so the product's parser is not needed.
fn read_real_lists(folder: &Path) -> Model {
    let mut model = Model::default();
    for name in REAL_LISTS {
        let text = std::fs::read_to_string(folder.join(name)).unwrap();
        let words = text.lines().filter_map(|line| line.split_whitespace().next());
        model.load(name, false, words.filter(|word| !word.starts_with(['#', ';'])).map(span));
    }
    model
}
