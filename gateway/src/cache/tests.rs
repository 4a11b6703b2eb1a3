use std::net::Ipv6Addr;

use super::*;
use crate::dispatch::world::{Flow, World, address};

const PEER: u8 = 1;

fn world(blocked: &[&[u8]]) -> World {
    World::new(Config { cache_size: 16, ..Config::default() }, blocked)
}

#[test]
fn a_ban_and_an_unban_reach_the_kernel_within_the_epoch() {
    let mut world = world(&[&[], &[]]);
    assert!(world.passes(PEER, Flow::Open) && world.passes(2, Flow::Open));
    let peer = address(PEER);
    // It is free only once neither vault lists it.
    for (vault, listed, set_changes) in [
        (1, true, &[SetChange::Block(peer)][..]),
        (0, true, &[]),
        (1, false, &[]),
        (0, false, &[SetChange::Unblock(peer)]),
        (0, true, &[SetChange::Block(peer)]),
    ] {
        world.lists[vault].blocked = listed.then_some(PEER).into_iter().collect();
        assert_eq!(world.patch(vault, PEER), [peer]);
        assert_eq!(world.cache.recall(peer).current.iter().count(), 1);
        world.recheck(vault, &[peer]);
        assert_eq!(world.cache.take_set_changes(), set_changes);
    }
    assert_eq!(world.cache.unwritten_epoch(), None);
}

#[test]
fn a_verdict_counts_by_its_version_and_not_by_its_arrival() {
    let peers = [address(PEER)];
    let is_kept_after = |change: fn(&mut World)| {
        let mut world = world(&[&[], &[]]);
        let vault = world.tenancy(1).unwrap();
        let verdicts = world.lists[1].verdicts(&peers);
        change(&mut world);
        let is_kept = world.cache.record(vault, &peers, &verdicts);
        assert_eq!(world.cache.recall(peers[0]).current.contains(vault.slot), is_kept);
        is_kept
    };
    assert!(is_kept_after(|world| drop(world.patch(1, 2))));
    assert!(is_kept_after(|world| world.deal(0)));
    assert!(!is_kept_after(|world| drop(world.patch(1, PEER))));
    assert!(!is_kept_after(|world| world.deal(1)));
    // The patch is followed by more than the cache remembers.
    assert!(!is_kept_after(|world| {
        world.patch(1, PEER);
        let many: Vec<_> = (0..5000u16).map(|it| Token([9, (it >> 8) as u8, it as u8])).collect();
        for version in [2, 3] {
            world.cache.patch(world.tenancy(1).unwrap(), Version(version), &many);
        }
    }));
    // Nothing follows the changes of a vault while it is suspended.
    assert!(!is_kept_after(|world| {
        for suspended in [true, false] {
            world.lists[1].suspended = suspended;
            world.publish_roster();
        }
    }));
}

#[test]
fn a_peer_is_forgotten_only_after_its_flows_lose_their_clearance() {
    let mut world = world(&[&[]]);
    world.passes(PEER, Flow::Open);
    let first_epoch = world.cache.epoch;
    for number in 2..=255 {
        world.recheck(0, &[address(number)]);
        let cache = &mut world.cache;
        assert!(cache.peers() <= 16);
        assert!(cache.young.get(address(PEER)).is_some() || cache.unwritten_epoch().is_some());
    }
    assert_eq!(world.cache.recall(address(PEER)), Knowledge::default());
    // Rules written for an epoch that has ended clear nothing.
    world.cache.written(first_epoch, Generation::FIRST);
    assert_eq!(world.cache.clear(address(255)), Stamp::Provisional);
}

#[test]
fn tokens_follow_a_peer_from_half_to_half_and_rechecks_push_nothing_out() {
    let mut world = world(&[&[], &[]]);
    // The last of these finds the young half full.
    (1..=15).chain([3, 4]).for_each(|peer| assert!(world.passes(peer, Flow::Inbound)));
    let cached = [3, 4, 9, 10, 11, 12, 13, 14, 15];
    for (vault, peer) in (1..=15).flat_map(|peer| [(0, peer), (1, peer)]) {
        let touched = world.patch(vault, peer);
        assert_eq!(touched, Vec::from_iter(cached.contains(&peer).then(|| address(peer))));
        world.recheck(vault, &touched);
    }
    assert_eq!((world.cache.young.peers(), world.cache.peers()), (1, cached.len()));
}

#[test]
fn with_many_vaults_the_cache_holds_fewer_peers_and_no_more_tokens() {
    const SIZE: usize = 16_000;
    for (vaults, holds_all) in [(1, true), (16, false)] {
        let mut world =
            World::new(Config { cache_size: SIZE, ..Config::default() }, &vec![&[][..]; vaults]);
        let mut verdicts = Verdicts::new(Version::GENESIS);
        verdicts.push(false, false, [Token([1; 3]); 21]);
        for number in 0..SIZE as u128 {
            for vault in 0..vaults {
                let peers = [Ipv6Addr::from_bits(number).into()];
                world.cache.record(world.tenancy(vault).unwrap(), &peers, &verdicts);
            }
        }
        assert_eq!(world.cache.peers() == SIZE, holds_all);
        // Each half may overshoot by a page for each vault.
        let tokens = world.cache.young.tokens() + world.cache.old.tokens();
        assert!(tokens < SIZE * TOKENS_PER_PEER * 5 / 4, "{tokens}");
    }
}

#[test]
fn a_peer_that_keeps_sending_is_left_to_the_kernel_until_its_unban() {
    let mut world = world(&[&[PEER]]);
    let peer = address(PEER);
    world.recheck(0, &[peer]);
    for packet in 0..100 {
        assert_eq!(world.cache.strike(peer), packet >= STRIKES);
    }
    assert_eq!(world.cache.take_set_changes(), [], "a flood takes no transaction");
    world.lists[0].blocked.clear();
    let touched = world.patch(0, PEER);
    world.recheck(0, &touched);
    assert_eq!(world.cache.take_set_changes(), [SetChange::Unblock(peer)]);
    assert!(!world.cache.strike(peer));
}
