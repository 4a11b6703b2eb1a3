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

#[test]
fn a_certificate_near_its_end_earns_a_warning_until_it_is_renewed() {
    let cluster = Cluster::start();
    let renew = |name: &str, folder: &str, days: &str| {
        let path = cluster.folder().join(folder).join("identity.crt");
        cluster.admin(&["renew", name, "--days", days, "--output", path.to_str().unwrap()]).ok();
    };
    let warnings = |days| {
        renew("server-2", "server-2", days);
        renew("admin-1", "admin", days);
        cluster.server(2).restart();
        cluster.wait_until_all_ok();
        cluster.admin(&["status"]).run().stderr
    };
    let near = warnings("10");
    assert!(
        near.contains("blindwall renew server-2") && near.contains("blindwall renew admin-1"),
        "{near}"
    );
    assert!(cluster.server(2).log().contains("the certificate of server-2 expires in"));
    assert!(!warnings("825").contains("expires"));

    renew("gateway-1", "gateway-1", "825");
    assert_eq!(node(&cluster, "gateway-1", Role::Gateway).expiry_warning(), None);
}
