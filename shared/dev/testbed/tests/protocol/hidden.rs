//! What an update hides stays hidden through the whole command, and between the servers too.

use std::collections::BTreeSet;
use std::net::IpAddr;

use blindwall_client::{ClientOptions, View};
use blindwall_filter::{Lengths, Tag};
use blindwall_protocol::encode;
use blindwall_protocol::identity::Role;
use blindwall_protocol::message::{Computation, PeerMessage, Request, VaultMessage};
use blindwall_protocol::update::{Command, Update};
use blindwall_testbed::{Cluster, holds_address};

use crate::tap::{requests, tap_admin, tap_peers};
use crate::{connect, node, soon};

const SECRET: &str = "2001:db8:85a3:8d3:1319:8a2e:370:7348";

/// An address's pseudonyms and places, as an owner works them out.
fn names_of(address: IpAddr, view: &View) -> Vec<u64> {
    let placer = view.keys().unwrap().placer(view.head().format()).unwrap();
    let names = |entry| [placer.pseudonyms.pseudonym(entry).0, placer.place(entry, Tag::Block).0];
    Lengths::default().probes(address).flat_map(names).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_that_deals_shows_no_server_a_pseudonym_or_a_bucket() {
    let cluster = Cluster::builder().capacity(1024).init();
    let between_servers = tap_peers(&cluster).await;
    cluster.start_all();
    cluster.load("default", ["192.0.2.0/24"]).ok();
    let watcher = connect(node(&cluster, "admin", Role::Admin), ClientOptions::default()).await;
    let tap = tap_admin(&cluster).await;
    let secret: IpAddr = SECRET.parse().unwrap();

    for (dealt, line) in
        (1..).zip(["add --reshare", "remove --reshare", "add --allow", "remove --allow"])
    {
        let view_at = async |version| {
            assert!(
                watcher
                    .until(soon(), |client| client
                        .view()
                        .is_some_and(|view| view.head().version.0 == version))
                    .await
            );
            watcher.view().unwrap()
        };
        let before = view_at(dealt).await;
        between_servers.lock().unwrap().clear();
        cluster.admin(&[line.split(' ').collect(), vec![SECRET]].concat()).ok();
        let after = view_at(dealt + 1).await;

        let heard = tap.take();
        for (_, request) in heard.iter().flat_map(requests) {
            match request {
                Request::Lookup(_) => panic!("`{line}` looked something up"),
                Request::Read { pages, .. } => assert_eq!(
                    pages.len() as u32,
                    before.head().deal.layout.pages(),
                    "`{line}` chose pages"
                ),
                Request::Stage(_)
                | Request::Propose(_)
                | Request::Census
                | Request::Turn
                | Request::History => {}
            }
        }
        let peers = std::mem::take(&mut *between_servers.lock().unwrap());
        assert!(
            peers.iter().any(|message| matches!(message, PeerMessage::Log(_))),
            "the tap heard no log"
        );
        let mut bytes = encode(&peers);
        heard.iter().for_each(|heard| bytes.extend(encode(&(&heard.requests, &heard.replies))));
        assert!(!holds_address(&bytes, secret), "`{line}` sent the address");
        let pseudonyms: BTreeSet<u64> =
            [before, after].iter().flat_map(|view| names_of(secret, view)).collect();
        assert_eq!(pseudonyms.len(), 84);
        let is_pseudonym =
            |window: &[u8]| pseudonyms.contains(&u64::from_le_bytes(window.try_into().unwrap()));
        assert!(!bytes.windows(8).any(is_pseudonym), "`{line}` sent a pseudonym");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_tells_a_patchs_entries_from_its_padding_or_an_addition_from_a_removal() {
    let cluster = Cluster::builder().capacity(1024).init();
    let between_servers = tap_peers(&cluster).await;
    cluster.start_all();
    cluster.load("default", ["192.0.2.0/24"]).ok();
    let tap = tap_admin(&cluster).await;

    let [added, removed] = ["add", "remove"].map(|command| {
        between_servers.lock().unwrap().clear();
        cluster.admin(&[command, "198.51.100.1", "198.51.100.3", SECRET]).ok();
        let heard = tap.take();
        let mut reads = BTreeSet::new();
        let mut entries = Vec::new();
        for (_, request) in heard.iter().flat_map(requests) {
            match request {
                Request::Lookup(_)
                | Request::Stage(_)
                | Request::Census
                | Request::Turn
                | Request::History => {
                    panic!("`{command}` did more than patch")
                }
                Request::Read { pages, .. } => drop(reads.insert(pages.clone())),
                Request::Propose(update) => {
                    let Update::Order { order, .. } = &**update else { unreachable!() };
                    let Command::Patch(patch) = &order.command else { panic!("it was no patch") };
                    entries.clone_from(&patch.entries);
                }
            }
        }
        let peers = std::mem::take(&mut *between_servers.lock().unwrap());
        let computations = || {
            peers.iter().filter_map(|message| {
                if let PeerMessage::Vault(_, VaultMessage::Step(step)) = message {
                    Some(step.computation)
                } else {
                    None
                }
            })
        };
        assert!(
            computations().count() > 0
                && computations().all(|it| matches!(it, Computation::Update(_)))
        );
        assert!(!holds_address(&encode(&peers), SECRET.parse().unwrap()));
        assert_eq!(entries.len(), 4);
        (reads, entries)
    });
    assert_eq!(added, removed);
}
