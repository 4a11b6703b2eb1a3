//! The test network itself, filtered by plain nftables, so that its silences can be trusted.

use blindwall_testbed::{Family, Flow, Network, PATIENCE, Protocol, SILENCE, isolated};

#[test]
fn traffic_crosses_the_gateway_until_a_rule_drops_it() {
    isolated(|| {
        let network = Network::routed();
        let (foe, inside) = (network.peer(Family::V6, 1), network.inside(Family::V6));
        let mut flows = Protocol::ALL.map(|protocol| Flow::open(&foe, &inside, protocol));
        assert_eq!(network.delivered_from(&foe), 2);

        network.gateway.nft(&format!(
            "table inet plain {{
                chain forward {{ type filter hook forward priority 0; ip6 saddr {foe} drop; }}
            }}"
        ));
        assert!(flows.iter_mut().all(|flow| !flow.echoes(SILENCE)));
        assert!(foe.is_dropped(&inside, Protocol::Udp));
        assert_eq!(network.delivered_from(&foe), 2);
        assert_all_forwarded(&network);

        network.gateway.nft("flush ruleset");
        assert!(flows.iter_mut().all(|flow| flow.echoes(PATIENCE)));
    });
}

#[test]
fn bridges_twins_and_nat_carry_traffic() {
    isolated(|| {
        assert_all_forwarded(&Network::bridged());
        let network = Network::routed().twin();
        network.masquerade();
        assert_all_forwarded(&network);
        assert_eq!(network.delivered_from(&network.inside(Family::V4)), 0);
    });
}

#[test]
fn a_partition_cuts_a_server_off_until_it_heals() {
    isolated(|| {
        let network = Network::routed();
        let (one, other) = (network.add_server(), network.add_server());
        one.wait_until_forwarded(&other, Protocol::Icmp);
        other.host.partition();
        assert!(one.is_dropped(&other, Protocol::Icmp));
        other.host.heal();
        assert!(one.reaches(&other, Protocol::Icmp));
    });
}

fn assert_all_forwarded(network: &Network) {
    for (family, protocol) in Family::ALL.into_iter().flat_map(|f| Protocol::ALL.map(|p| (f, p))) {
        let peer = network.peer(family, 2);
        assert!(peer.reaches(&network.inside(family), protocol), "{family:?} {protocol:?} in");
        assert!(peer.reaches(&network.edge(family), protocol), "{family:?} {protocol:?} edge");
        assert!(network.inside(family).reaches(&peer, protocol), "{family:?} {protocol:?} out");
        assert!(network.stranger(9).reaches(&network.inside(Family::V6), protocol), "{protocol:?}");
    }
}
