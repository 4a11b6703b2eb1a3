//! Enrolling, revoking and renewing.

use blindwall_client::{Client, ClientOptions};
use blindwall_protocol::VaultName;
use blindwall_protocol::identity::Role;
use blindwall_testbed::{Admin, Cluster};

use crate::{addresses, assert_turned_away, connect, node, node_in, soon};

#[tokio::test]
async fn an_enrolled_gateway_looks_up_and_a_revoked_one_is_cut_off() {
    let cluster = Cluster::start();
    cluster.admin(&["add", "192.0.2.7"]).ok();
    let (folder, listed) = (cluster.folder().join("new"), ["192.0.2.7".parse().unwrap()]);
    let enroll = ["enroll", "gateway", folder.to_str().unwrap(), "--wan", "eth0"];
    assert!(cluster.admin(&enroll).ok().contains("gateway-2"));
    assert!(cluster.admin(&enroll).refused().contains("nothing is overwritten"));

    let newcomer = node_in(&folder, Role::Gateway, addresses(&cluster));
    let client = connect(newcomer.clone(), ClientOptions::default()).await;
    assert_eq!(client.lookup(&listed, soon()).await.unwrap().listed, [true]);

    cluster.admin(&["revoke", "gateway-2"]).ok();
    assert_turned_away(&client, "revoked").await;
    let admin = connect(node(&cluster, "admin", Role::Admin), ClientOptions::default()).await;
    assert!(
        admin
            .view()
            .unwrap()
            .head()
            .deal
            .keys(VaultName::MAIN, newcomer.name(), &newcomer.identity)
            .is_none()
    );

    // Its name is not given out again, even when asked for.
    let again = cluster.folder().join("gateway-2");
    assert!(
        cluster
            .admin(&["enroll", "gateway", again.to_str().unwrap()])
            .ok()
            .contains("Enrolled gateway-3")
    );
    assert_turned_away(&Client::start(newcomer, ClientOptions::default()).0, "revoked").await;
    assert_eq!(cluster.check(&listed), [true]);
}

#[test]
fn a_second_admin_can_revoke_the_first() {
    let cluster = Cluster::start();
    let folder = cluster.folder().join("second");
    cluster.admin(&["add", "192.0.2.7"]).ok();
    cluster.admin(&["enroll", "admin", folder.to_str().unwrap()]).ok();
    let second = |arguments: &[&str]| Admin::offline(arguments).env("BLINDWALL_CONFIG", &folder);

    assert!(cluster.admin(&["revoke", "admin-1"]).refused().contains("itself"));
    second(&["revoke", "admin-1"]).ok();
    assert!(cluster.admin(&["list"]).refused().contains("revoked"));
    assert!(second(&["list"]).ok().starts_with("192.0.2.7"));
}
