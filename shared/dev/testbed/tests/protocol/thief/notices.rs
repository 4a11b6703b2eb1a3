//! Ways to read an update from the heads that every gateway is sent.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use blindwall_client::Client;
use blindwall_filter::{Place, Pseudonym};
use blindwall_protocol::head::Head;
use blindwall_protocol::identity::Role;
use blindwall_protocol::update::{Timer, TimerId};
use blindwall_protocol::{Format, encode};
use blindwall_testbed::{Cluster, PATIENCE};

use super::{assert_only_format_1_leaks, cluster_listing, secrets};
use crate::rogue::{Rogue, addresses};
use crate::{node, soon};

/// The heads that a gateway hears: of a ban, of a timed ban, and of its lapse.
async fn overhear(cluster: &Cluster, banned: IpAddr, timed: IpAddr) -> [Head; 3] {
    let gateway = node(cluster, "gateway-1", Role::Gateway);
    let (_client, mut changes) = Client::start(gateway, Default::default());
    let mut next = async || tokio::time::timeout(PATIENCE, changes.next()).await.unwrap();
    next().await;
    cluster.admin(&["add", &banned.to_string()]).ok();
    cluster.admin(&["add", &timed.to_string(), "--for", "2s"]).ok();
    let heads = [next().await, next().await, next().await].map(|change| change.head().clone());
    assert!(heads[2].lapsed > TimerId::default() && heads[2].dealt < heads[0].version);
    heads
}

/// Whether a head has a pseudonym in any field, or has the token that follows from it.
fn names(head: &Head) -> impl Fn(Pseudonym) -> bool {
    let bytes = encode(head);
    let words = bytes.windows(8).map(|word| u64::from_le_bytes(word.try_into().unwrap()));
    let words: HashSet<_> = words.collect();
    let tokens = head.touched.tokens();
    move |pseudonym| {
        words.contains(&pseudonym.0) || tokens.contains(&Place::unkeyed(pseudonym).token())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn inverting_patches_timers_and_lapses() {
    let [dealt, banned, timed] = secrets(3)[..] else { unreachable!() };
    for format in [Format::First, Format::Second] {
        let cluster = cluster_listing(format, "", &[dealt]);
        let thief = Rogue::new(&cluster).await;
        let [ban, timed_ban, lapse] = overhear(&cluster, banned, timed).await;
        assert!(thief.view().keys().unwrap().placer(Format::Second).is_none());

        for (head, secret) in [(&ban, banned), (&timed_ban, timed), (&lapse, timed)] {
            assert_only_format_1_leaks(format, &thief.sift(names(head)), &[secret]);
        }
        // The lapse gives the timer's id away, which leaves only its entry unknown in the digest.
        let guesses = thief.sift(|pseudonym| {
            let timer = Timer { id: lapse.lapsed, entries: vec![Place::unkeyed(pseudonym)] };
            Timer::digest_all(&[Arc::new(timer)]) == timed_ban.timers
        });
        assert_only_format_1_leaks(format, &guesses, &[timed]);
    }
}

/// A field that followed from the address alone could be looked up in a table made beforehand.
#[tokio::test(flavor = "multi_thread")]
async fn the_same_ban_is_announced_otherwise_after_each_deal() {
    const DEALS: usize = 6;
    // Enough buckets that a ban does not fall into the same one each time by chance.
    let cluster = cluster_listing(Format::Second, "--capacity 16384", &addresses([0]));
    let thief = Rogue::new(&cluster).await;
    let secret = secrets(1)[0].to_string();
    let mut heads = Vec::new();
    for _ in 0..DEALS {
        let version = thief.view().head().version.next();
        cluster.admin(&["add", &secret]).ok();
        let heard = |version| move |it: &Client| it.view().unwrap().head().version == version;
        assert!(thief.client.until(soon(), heard(version)).await);
        heads.push(thief.view().head().clone());
        cluster.admin(&["remove", "--reshare", &secret]).ok();
        assert!(thief.client.until(soon(), heard(version.next())).await);
    }
    let varies = |field: fn(&Head) -> Vec<u8>| heads.iter().any(|it| field(it) != field(&heads[0]));
    assert!(varies(|head| encode(&head.touched)));
    assert!(varies(|head| encode(&head.rewritten)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_knows_a_ban_only_by_a_token_that_it_asked_for() {
    let [dealt, asked, unasked] = secrets(3)[..] else { unreachable!() };
    let cluster = cluster_listing(Format::Second, "", &[dealt]);
    let thief = Rogue::new(&cluster).await;
    let verdicts = thief.client.lookup(&[asked], soon()).await.unwrap();
    let heads = overhear(&cluster, asked, unasked).await;
    let is_known =
        |head: Head| head.touched.tokens().iter().any(|it| verdicts.tokens(0).contains(it));
    assert_eq!(heads.map(is_known), [true, false, false]);
}
