//! What a client counts for Prometheus.

use blindwall_client::{ClientOptions, LookupError};
use blindwall_protocol::identity::Role;
use blindwall_testbed::{Cluster, Metrics};

use crate::{connect, node, soon};

#[tokio::test]
async fn a_lookup_that_an_owner_makes_fail_is_counted_for_its_vault_alone() {
    let cluster = Cluster::start();
    let owner = cluster.contributor("cert");
    let config = owner.folder().join("admin.toml");
    let trusting = std::fs::read_to_string(&config).unwrap();
    std::fs::write(config, format!("trusted_gateways = []\n{trusting}")).unwrap();
    owner.run(&["add", "192.0.2.7"]).ok();

    let registry = prometheus::Registry::new();
    let options = ClientOptions { metrics: Some(registry.clone()), audit: None };
    let gateway = connect(node(&cluster, "gateway-1", Role::Gateway), options).await;
    let cert = gateway.in_vault("cert".parse().unwrap());
    cert.until(soon(), |client| client.in_contact()).await;
    let failure = cert.lookup(&["192.0.2.7".parse().unwrap()], soon()).await.err();
    assert_eq!(failure, Some(LookupError::NoKey));

    let text = prometheus::TextEncoder::new().encode_to_string(&registry.gather()).unwrap();
    let metrics = Metrics { text };
    assert_eq!(metrics.sum("blindwall_lookup_failures_total", &[]), 0.0);
    assert_eq!(metrics.sum("blindwall_vault_lookup_failures_total", &[("vault", "cert")]), 1.0);
    assert!(
        metrics.has("blindwall_vault_mismatches_total"),
        "a first mismatch would be no increase"
    );
}
