//! Who is sent which records of the chronicle.

use std::collections::BTreeSet;

use blindwall_client::Failure;
use blindwall_protocol::message::{Refusal, Reply, Request};
use blindwall_testbed::{Cluster, wait_until};

use crate::actor::Actor;

/// For each server, the vaults whose owners' deeds it tells this member of.
fn vaults_shown(actor: &Actor) -> Vec<String> {
    let vaults = |response| {
        let Ok(Reply::History(records)) = response else { panic!("{response:?}") };
        let vaults = records.iter().filter_map(|record| record.deed.vault().map(String::from));
        Vec::from_iter(BTreeSet::from_iter(vaults)).join(" ")
    };
    actor.ask(|_| Request::History).into_iter().map(vaults).collect()
}

#[test]
fn a_contributor_is_sent_the_updates_of_its_own_vaults_only_and_a_gateway_none() {
    let cluster = Cluster::start();
    cluster.admin(&["add", "192.0.2.7"]).ok();
    for vault in ["ours", "theirs"] {
        cluster.contributor(vault).type_in("add 192.0.2.8").ok();
    }
    let admin = Actor::new(&cluster, "admin-1");
    wait_until("the admin is told all", || vaults_shown(&admin) == ["main ours theirs"; 4]);

    let contributor = Actor::new(&cluster, "contributor-1").in_vault("ours");
    assert_eq!(vaults_shown(&contributor), ["ours"; 4]);
    for response in Actor::new(&cluster, "gateway-1").ask(|_| Request::History) {
        assert_eq!(response.err(), Some(Failure::Refused(Refusal::Forbidden)));
    }
}
