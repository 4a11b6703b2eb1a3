//! What a real gateway does with packets while a vault is spoiled, under each failure policy.

use blindwall_protocol::motion::Change;
use blindwall_testbed::{Cluster, Family, Network, Protocol, isolated, wait_until};

use super::misdeeds::{ALL_ONES, ALL_WRONG, Effect, NEVER_STAGED};
use super::{assert_effect, assert_nobody_is_named, new_vault};
use crate::actor::{Actor, vault_name};

#[test]
fn under_drop_a_spoiled_vault_cannot_lock_out_whom_main_allows() {
    isolated(|| filter_beside_spoiled_vaults("drop"));
}

#[test]
fn under_accept_a_spoiled_vault_cannot_let_in_whom_another_blocks() {
    isolated(|| filter_beside_spoiled_vaults("accept"));
}

fn filter_beside_spoiled_vaults(policy: &str) {
    let network = Network::routed();
    let cluster =
        Cluster::builder().network(&network).flags(&format!("--on-failure {policy}")).init();
    cluster.gateway(1).configure("lookup_timeout", "\"2s\"");
    cluster.start_all();
    let inside = network.inside(Family::V4);

    // Each round has peers of its own, so that no verdict comes from the cache.
    let peers = |round: u8| [0, 1, 2, 3].map(|index| network.peer(Family::V4, 4 * round + index));
    let honest = cluster.contributor("honest");
    let column = |index: usize| (0..3).map(move |round| peers(round)[index].to_string());
    cluster.load("foes", column(0)).ok();
    honest.load("foes", column(1)).ok();
    cluster
        .admin(&Vec::from_iter(["add".into(), "--allow".into()].into_iter().chain(column(2))))
        .ok();
    cluster.enroll("contributor");
    cluster.wait_for_gateways();
    let connect = |name| network.admin().run(|| Actor::new(&cluster, name));
    let admin = connect("admin-1");
    let observer = connect("gateway-1");

    for (misdeed, round) in [ALL_WRONG, NEVER_STAGED, ALL_ONES].iter().zip(0..) {
        println!("{}", misdeed.name);
        let owner = network.admin().run(|| new_vault(&cluster, &admin, misdeed.name));
        let gauge = |name, labels: &[_]| {
            cluster.gateway(1).metrics().sum(name, &[labels, &[("vault", misdeed.name)]].concat())
        };
        (misdeed.commit)(&owner, &cluster);
        assert_effect(&observer.in_vault(misdeed.name), &owner, misdeed);
        // A gateway is told only of versions that the servers have the shares of.
        let version = if misdeed.name == NEVER_STAGED.name { 1.0 } else { 2.0 };
        wait_until("the gateway has the deal", || {
            gauge("blindwall_vault_list_version", &[]) >= version
        });

        let [of_main, of_honest, allowed, stranger] = peers(round);
        let is_shut_out = policy == "drop" || misdeed.effect == Effect::ListsEverything;
        let dropped = [&of_main, &of_honest].into_iter().chain(is_shut_out.then_some(&stranger));
        std::thread::scope(|scope| {
            for peer in dropped.clone() {
                scope.spawn(|| assert!(peer.is_dropped(&inside, Protocol::Udp)));
            }
            assert!(allowed.reaches(&inside, Protocol::Udp));
            assert!(is_shut_out || stranger.reaches(&inside, Protocol::Udp));
        });
        dropped.for_each(|peer| assert_eq!(network.delivered_from(peer), 0, "{peer} got through"));

        admin.carry(Change::Suspend(vault_name(misdeed.name))).unwrap();
        stranger.wait_until_forwarded(&inside, Protocol::Udp);
        // By now a packet that had been waiting for the spoiled vault would have been let go.
        for foe in [&of_main, &of_honest] {
            assert_eq!(network.delivered_from(foe), 0, "{foe} got through");
        }
        assert_eq!(cluster.accused(), [0; 0]);
        assert_nobody_is_named(&cluster);
    }
}
