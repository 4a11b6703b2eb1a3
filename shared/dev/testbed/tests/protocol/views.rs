//! What a server sees of lookups and updates.

use std::collections::HashMap;
use std::net::IpAddr;

use blindwall_client::ClientOptions;
use blindwall_protocol::encode;
use blindwall_protocol::identity::Role;
use blindwall_protocol::message::{Reply, Request, ServerMessage};
use blindwall_protocol::update::{Command, Order, PatchShares, Update};
use blindwall_protocol::vote::Vote;
use blindwall_testbed::{Cluster, holds_address};

use crate::tap::{Heard, Tap, requests, tap_admin};
use crate::{connect, node, node_in, soon};

/// The patch that one server was offered, with its own shares decrypted.
fn patch(cluster: &Cluster, id: usize, heard: &[Heard]) -> (Order, Vec<u8>) {
    let offered = heard.iter().flat_map(requests).find_map(|(_, request)| match request {
        Request::Propose(update) => Some(Update::clone(update)),
        _ => None,
    });
    let Some(Update::Order { order, .. }) = offered else { panic!("nothing was proposed") };
    let Command::Patch(patch) = &order.command else { panic!("it was no patch") };
    let server = node(cluster, &format!("server-{id}"), Role::Server);
    let shares =
        PatchShares::open(&patch.shares[id - 1], order.vault, order.base, &server.identity)
            .unwrap();
    assert!(
        PatchShares::open(&patch.shares[id % 4], order.vault, order.base, &server.identity)
            .is_none()
    );
    (order, encode(&shares))
}

#[tokio::test(flavor = "multi_thread")]
async fn no_message_holds_an_address_or_a_comment() {
    let cluster = Cluster::start();
    let tap = tap_admin(&cluster).await;
    // Four given bytes turn up by chance in a megabyte of shares once in 4,000 runs, and sixteen never.
    let secrets = [
        "2001:db8:85a3:8d3:1319:8a2e:370:7348",
        "2001:db8:77aa:91c4:5e02:b7d1:40f9:2c6b",
        "198.51.100.77",
    ];
    cluster.load("default", [secrets[0]]).ok();
    let mut heard = tap.take();
    let mut bytes = Vec::new();
    let mut note = |heard: &[Heard]| {
        heard.iter().for_each(|heard| bytes.extend(encode(&(&heard.requests, &heard.replies))))
    };
    note(&heard);

    cluster
        .admin(&[
            "add",
            secrets[1],
            secrets[2],
            "--for",
            "1h",
            "--comment",
            "a very private remark",
        ])
        .ok();
    heard = tap.take();
    note(&heard);
    let opened = patch(&cluster, 1, &heard).1;
    for arguments in
        [&["check", secrets[0], secrets[1], secrets[2]][..], &["list"], &["remove", secrets[1]]]
    {
        cluster.admin(arguments).ok();
    }
    note(&tap.take());
    bytes.extend(opened);

    assert!(bytes.len() > 500_000, "the tap heard only {} bytes", bytes.len());
    secrets[..2]
        .iter()
        .for_each(|secret| assert!(!holds_address(&bytes, secret.parse().unwrap()), "{secret}"));
    for text in [secrets[2], "private remark", "manual"] {
        assert!(!bytes.windows(text.len()).any(|window| window == text.as_bytes()), "{text}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_addition_and_a_removal_look_alike() {
    let cluster = Cluster::start();
    cluster.load("default", ["192.0.2.0/24"]).ok();
    let tap = tap_admin(&cluster).await;
    let [added, removed] = ["add", "remove"].map(|command| {
        cluster.admin(&[command, "198.51.100.7"]).ok();
        let heard = tap.take();
        let kinds: Vec<_> = heard
            .iter()
            .flat_map(requests)
            .map(|(_, request)| std::mem::discriminant(request))
            .collect();
        let (order, shares) = patch(&cluster, 1, &heard);
        let size = encode(&order).len();
        let Command::Patch(patch) = order.command else { unreachable!() };
        (
            kinds.into_iter().collect::<std::collections::HashSet<_>>(),
            patch.entries,
            patch.pages,
            patch.timers,
            patch.cancelled,
            size,
            shares.len(),
        )
    });
    assert_eq!(added, removed);
}

/// Under agreement a server gets a share of the mask, every server's masked share, and so the masked result.
#[tokio::test(flavor = "multi_thread")]
async fn a_lookup_looks_alike_for_a_listed_and_an_unlisted_address_while_the_version_changes() {
    const ROUNDS: usize = 12;
    const BATCHES: usize = 60;
    let cluster = Cluster::start();
    cluster.load("default", ["192.0.2.7"]).ok();
    let tap = Tap::start(&cluster, "gateway-1", Role::Gateway).await;
    let gateway =
        node_in(&cluster.folder().join("gateway-1"), Role::Gateway, tap.addresses.clone());
    let client = connect(gateway, ClientOptions::default()).await;

    // The last address changes sides with every version, under the same pseudonyms.
    for (address, listed) in
        [("192.0.2.7", Some(true)), ("198.51.100.7", Some(false)), ("203.0.113.7", None)]
    {
        let batch: [IpAddr; 4] = [address.parse().unwrap(); 4];
        for round in 0..ROUNDS {
            let update = cluster.admin(&[["add", "remove"][round % 2], "203.0.113.7"]).spawn();
            for _ in 0..BATCHES {
                let verdict = client.lookup(&batch, soon()).await.unwrap().listed[0];
                assert!(listed.is_none_or(|listed| listed == verdict));
            }
            update.wait().expect(0);
        }

        let heard = tap.take();
        let masks: HashMap<u64, &[u8]> = requests(&heard[0])
            .filter_map(|(id, request)| {
                if let Request::Lookup(lookup) = request {
                    Some((id, lookup.mask.as_bytes()))
                } else {
                    None
                }
            })
            .collect();
        // Server 1's view of the /32 probes, which alone tell the addresses apart.
        let mut views: Vec<[u8; 3]> = Vec::new();
        for reply in &heard[1].replies {
            if let ServerMessage::Reply { id, result: Ok(Reply::Answer(answer)) } = reply
                && let (Some(mask), Some(Vote { masked, .. })) = (masks.get(id), &answer.vote)
            {
                views.extend((6..28).step_by(7).map(|probe| {
                    [mask[probe], answer.shares[probe].value(), masked[probe].value()]
                }));
            }
        }
        assert!(views.len() > ROUNDS * BATCHES * 3, "the tap heard only {} probes", views.len());
        let minus = |a: u8, b: u8| ((251 + u16::from(a) - u16::from(b)) % 251) as u8;
        for part in 0..3 {
            assert_uniform(views.iter().map(|view| view[part]));
            assert_uniform(views.iter().map(|view| minus(view[part], view[(part + 1) % 3])));
            // A mask used again would show here, against the same probe of the batch before.
            assert_uniform(views.windows(5).map(|run| minus(run[4][part], run[0][part])));
        }
    }
}

/// Pearson's test with 250 degrees of freedom. Chance passes 420 less than once in a billion.
#[track_caller]
pub fn assert_uniform(values: impl Iterator<Item = u8>) {
    let mut counts = [0.0; 251];
    values.for_each(|value| counts[usize::from(value)] += 1.0);
    let expected = counts.iter().sum::<f64>() / 251.0;
    let statistic: f64 = counts.iter().map(|count| (count - expected).powi(2) / expected).sum();
    assert!(statistic < 420.0, "chi-square is {statistic}");
}
