//! One server's refusal is only its word.

use std::time::Duration;

use blindwall_client::ClientOptions;
use blindwall_protocol::identity::Role;
use blindwall_testbed::Cluster;

use crate::{connect, node, soon};

#[tokio::test(flavor = "multi_thread")]
async fn a_liars_claim_that_the_budget_is_used_up_does_not_end_the_retries() {
    let cluster = Cluster::start();
    cluster.admin(&["add", "192.0.2.7"]).ok();
    cluster.server(1).kill();
    cluster.server(1).start_with(&["--fault", "stint"]);
    let client =
        connect(node(&cluster, "gateway-1", Role::Gateway), ClientOptions::default()).await;
    cluster.server(2).kill();

    let asking =
        tokio::spawn(async move { client.lookup(&["192.0.2.7".parse().unwrap()], soon()).await });
    tokio::time::sleep(Duration::from_millis(300)).await;
    cluster.server(2).start();
    assert_eq!(asking.await.unwrap().unwrap().listed, [true]);
}
