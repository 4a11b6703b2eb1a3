//! Commands that start on a cluster of format 1, and that `blindwall upgrade` overtakes.

use blindwall_client::{Client, ClientOptions};
use blindwall_mpc::Party;
use blindwall_protocol::Format;
use blindwall_protocol::deal::DealId;
use blindwall_protocol::identity::Role;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::message::{Refusal, Request, Stage};
use blindwall_testbed::{Cluster, Finished, wait_until};

use crate::rogue::start_in;
use crate::tap::{requests, tap_admin};
use crate::{addresses, assert_turned_away, connect, node, node_in, soon};

const LISTED: &str = "192.0.2.7";

fn cluster() -> Cluster {
    let cluster = start_in(Format::First, Cluster::builder());
    cluster.load("default", [LISTED]).ok();
    cluster.wait_until_all_ok();
    cluster
}

/// Clients that hold every place in which a deal could be staged, until they are dropped.
async fn hold_every_stage(cluster: &Cluster) -> Vec<Client> {
    let admin = node(cluster, "admin", Role::Admin);
    let mut holders = Vec::new();
    loop {
        let client = connect(admin.clone(), ClientOptions::default()).await;
        let begin =
            Stage::Begin { deal: DealId(rand::random()), layout: Layout::empty(Format::First) };
        let mut call = client.call(Party::all(4).map(|it| (it, Request::Stage(begin.clone()))));
        let mut busy = 0;
        while let Some((_, reply)) = call.next(soon()).await {
            busy += usize::from(reply.is_err_and(|failure| failure == Refusal::Busy.into()));
        }
        holders.push(client);
        if busy == 4 {
            return holders;
        }
        assert!(holders.len() < 32, "the servers never ran out of places");
    }
}

/// Freezes a command once it has chosen to deal, upgrades the cluster, and lets the command go on.
async fn overtake(cluster: &Cluster, arguments: &[&str]) -> Finished {
    let holders = hold_every_stage(cluster).await;
    let tap = tap_admin(cluster).await;
    let command = cluster.admin(arguments).spawn();
    wait_until("the command asks for a place", || {
        tap.take().iter().flat_map(requests).any(|(_, it)| matches!(it, Request::Stage(_)))
    });
    command.pause();
    drop(holders);
    cluster.admin(&["upgrade"]).ok();
    command.resume();
    let finished = command.wait();
    assert_eq!(cluster.check(&[LISTED.parse().unwrap()]), [true]);
    finished
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_still_shuts_the_member_out() {
    let cluster = cluster();
    overtake(&cluster, &["revoke", "gateway-1"]).await.expect(0);

    let gateway = node(&cluster, "gateway-1", Role::Gateway);
    let admin = connect(node(&cluster, "admin", Role::Admin), ClientOptions::default()).await;
    assert!(admin.until(soon(), |admin| admin.roster().is_some() && admin.view().is_some()).await);
    assert!(!admin.roster().unwrap().has(gateway.member()), "it is still enrolled");
    assert!(admin.view().unwrap().head().deal.members().all(|it| it != gateway.member()));
    assert_turned_away(&Client::start(gateway, ClientOptions::default()).0, "revoked").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_enrollment_works_or_says_to_try_again() {
    let cluster = cluster();
    let folder = cluster.folder().join("gateway-2");
    let enroll = ["enroll", "gateway", folder.to_str().unwrap()];
    let finished = overtake(&cluster, &enroll).await;
    if !finished.succeeded() {
        let error = finished.expect(1).stderr;
        assert!(error.contains("upgrade") && error.contains("again"), "{error}");
        cluster.admin(&enroll).ok();
    }
    let newcomer = node_in(&folder, Role::Gateway, addresses(&cluster));
    let client = connect(newcomer, ClientOptions::default()).await;
    assert_eq!(client.lookup(&[LISTED.parse().unwrap()], soon()).await.unwrap().listed, [true]);
}
