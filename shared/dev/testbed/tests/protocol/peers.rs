//! The links to a server, and what one faulty server can cost another.

use std::time::{Duration, Instant};

use blindwall_mpc::Party;
use blindwall_node::frames::{Inbox, LARGE_FRAME, Outbox};
use blindwall_node::tls::Dialer;
use blindwall_protocol::identity::Role;
use blindwall_protocol::message::{PeerMessage, VaultMessage};
use blindwall_protocol::{VaultName, Version};
use blindwall_testbed::Cluster;

use crate::{node, soon};

/// A busy machine only makes this slower, so the bound on time cannot fail by chance.
#[tokio::test]
async fn a_peer_cannot_have_messages_resent_as_fast_as_it_asks() {
    const ASKS: u32 = 1000;
    let cluster = Cluster::start();
    cluster.admin(&["add", "192.0.2.1"]).ok();
    cluster.admin(&["add", "192.0.2.2"]).ok();
    cluster.wait_until_all_ok();
    cluster.server(1).kill();

    let server = node(&cluster, "server-1", Role::Server);
    let mut dialer = Dialer::new(Party::new(2).unwrap(), &server.addresses()[1]);
    let (mut stream, _) = dialer.dial(&server.tls).await.unwrap();
    let outbox = Outbox::default();
    let ask = PeerMessage::Vault(VaultName::MAIN, VaultMessage::Resend(Version(2)));
    assert!((0..ASKS).all(|_| outbox.send(&ask)));
    let started = Instant::now();
    outbox.flush(&mut stream).await.unwrap();

    let mut inbox = Inbox::new(stream, LARGE_FRAME);
    let mut first_step = None;
    let mut answers = 0;
    while answers < ASKS {
        let message = tokio::time::timeout_at(soon().into(), inbox.next()).await.unwrap().unwrap();
        answers += u32::from(
            matches!(message, PeerMessage::Vault(_, VaultMessage::Step(step)) if step.step == *first_step.get_or_insert(step.step)),
        );
    }
    assert!(started.elapsed() >= Duration::from_millis((ASKS - 1).into()));
}

#[tokio::test]
async fn links_use_the_key_exchange_that_the_threat_model_names() {
    let cluster = Cluster::start();
    let admin = node(&cluster, "admin", Role::Admin);
    let mut dialer = Dialer::new(Party::new(1).unwrap(), &admin.addresses()[0]);
    let (stream, _) = dialer.dial(&admin.tls).await.unwrap();
    let group = stream.get_ref().1.negotiated_key_exchange_group().unwrap().name();
    assert_eq!(format!("{group:?}"), "X25519");
}
