use std::collections::BTreeSet;
use std::time::Duration;

use blindwall_client::LookupError;
use blindwall_protocol::budget::Budget;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Ruling::*;
use super::world::Flow::{Inbound, Open, Outbound};
use super::world::*;
use super::*;
use crate::config::{Mode, OnFailure};
use crate::marks::Marks;

const LISTED: u8 = 1;
const UNLISTED: u8 = 2;
const POLICIES: [OnFailure; 2] = [OnFailure::Drop, OnFailure::Accept];

fn one_list(config: Config) -> World {
    World::new(config, &[&[LISTED]])
}

fn fates(settled: Vec<Settled>) -> Vec<(Ruling, Fate)> {
    settled.into_iter().map(|settled| (settled.ruling, settled.fate)).collect()
}

fn send_across(world: &mut World, from: u8, to: u8) -> Vec<Settled> {
    let marks = Marks::default();
    let packet = packet(from, to, FOREIGN | marks.ask(Side::Source) | marks.ask(Side::Destination));
    world.turn(|dispatcher, with| dispatcher.arrived(packet, with))
}

#[test]
fn packets_of_one_peer_share_a_lookup_and_known_peers_do_not_wait() {
    let mut world = one_list(Config::default());
    for from in [UNLISTED, LISTED, UNLISTED] {
        assert_eq!(world.send(from, Inbound), []);
    }
    let allowed = (Allowed, stamped(CLEARED));
    assert_eq!(fates(world.deliver(0, true)), [allowed, allowed, (Blocked, Fate::Drop)]);
    assert_eq!(world.asked.len(), 2);

    assert_eq!(world.send(4, Inbound), []);
    assert_eq!(fates(world.send(UNLISTED, Inbound)), [allowed]);
    assert_eq!(fates(world.send(LISTED, Open)), [(Blocked, stamped(Stamp::Refused))]);
}

#[test]
fn a_datagram_goes_on_only_after_its_flows_first() {
    let mut world = one_list(Config::default());
    let second = Packet { id: 7, hook: Hook::Prerouting, ..packet(UNLISTED, 4, FOREIGN) };
    send_across(&mut world, UNLISTED, 4);
    world.turn(|dispatcher, with| dispatcher.arrived(second, with));
    assert_eq!(world.deliver(0, true), []);
    assert_eq!(world.dispatcher.released, []);
    assert_eq!(fates(world.deliver(0, true)), [(Allowed, stamped(CLEARED))]);
    assert_eq!(world.dispatcher.released, [(7, Fate::Continue(FOREIGN))]);
    assert_eq!(world.dispatcher.waiting_packets(), 0);
}

#[test]
fn an_overtaken_verdict_clears_its_flow_only_if_the_patch_was_about_another_peer() {
    for (patched, stamp) in [(UNLISTED, Stamp::Provisional), (4, CLEARED)] {
        let mut world = one_list(Config::default());
        world.send(UNLISTED, Inbound);
        world.flush();
        world.patch(0, patched);
        assert_eq!(fates(world.deliver(0, true)), [(Allowed, stamped(stamp))]);
        assert_eq!(world.send(UNLISTED, Open).is_empty(), patched == UNLISTED);
    }
}

#[test]
fn both_of_two_peers_must_pass() {
    for (to, expected) in [(4, (Allowed, stamped(CLEARED))), (LISTED, (Blocked, Fate::Drop))] {
        let mut world = one_list(Config::default());
        send_across(&mut world, UNLISTED, to);
        assert_eq!(world.deliver(0, true), []);
        assert_eq!(fates(world.deliver(0, true)), [expected]);
    }
}

#[test]
fn a_monitored_vaults_block_of_the_source_does_not_spare_the_destination() {
    let config = Config { monitor_vaults: vec!["vault-1".parse().unwrap()], ..Config::default() };
    let mut world = World::new(config, &[&[LISTED], &[5]]);
    for (to, ruling, about) in [(UNLISTED, WouldBlock, 5), (LISTED, Blocked, LISTED)] {
        send_across(&mut world, 5, to);
        let settled = world.answer_all()[0];
        assert_eq!((settled.ruling, settled.peer), (ruling, Some(address(about))));
    }
}

#[test]
fn without_a_verdict_new_flows_follow_the_policy_and_open_ones_carry_on() {
    let passes = (FailedOpen, stamped(Stamp::Provisional));
    for (on_failure, new) in POLICIES.into_iter().zip([(FailedClosed, Fate::Drop), passes]) {
        let mut world = one_list(Config { on_failure, ..Config::default() });
        world.send(UNLISTED, Inbound);
        world.send(UNLISTED, Open);
        assert_eq!(fates(world.deliver(0, false)), [new, passes]);

        world.outcome(UNLISTED, Inbound);
        world.outcome(LISTED, Inbound);
        world.in_contact = false;
        assert_eq!(fates(world.send(UNLISTED, Inbound)), [new]);
        assert_eq!(fates(world.send(UNLISTED, Open)), [passes]);
        assert_eq!(fates(world.send(LISTED, Open)), [(Blocked, stamped(Stamp::Refused))]);
    }
}

#[test]
fn waiting_packets_are_bounded_and_overload_opens_nothing() {
    let mut world = one_list(Config { queue_length: 16, ..Config::default() });
    for flow in [Inbound, Open] {
        (0..16).for_each(|from| assert_eq!(world.send(from, flow), []));
        assert_eq!(fates(world.send(LISTED, flow)), [(FailedClosed, Fate::Drop)]);
    }
    assert_eq!(world.turn(Dispatcher::give_up).len(), 32);
    assert_eq!(world.dispatcher.waiting_packets(), 0);
}

/// Three vaults, every mix of their answers and failures, and every order of arrival.
#[test]
fn a_packet_is_settled_by_the_order_of_judgement_as_soon_as_that_is_certain() {
    #[derive(Clone, Copy, PartialEq, Debug)]
    enum Says {
        Nothing,
        Unlisted,
        Listed,
        AllowRule,
    }
    use Says::*;
    let model = |says: [Says; 3], on_failure| match says {
        [AllowRule, ..] => Allowed,
        _ if says.contains(&Listed) => Blocked,
        _ if !says.contains(&Nothing) => Allowed,
        _ if on_failure == OnFailure::Accept => FailedOpen,
        _ => FailedClosed,
    };
    let partner = [Nothing, Unlisted, Listed];
    let mixes: Vec<[Says; 3]> = [Nothing, Unlisted, Listed, AllowRule]
        .into_iter()
        .flat_map(|main| {
            partner.into_iter().flat_map(move |one| partner.map(|two| [main, one, two]))
        })
        .collect();
    let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];

    for on_failure in POLICIES {
        for (says, order) in mixes.iter().flat_map(|&says| orders.map(|order| (says, order))) {
            let lists = says.map(|says| if says == Listed { &[7][..] } else { &[] });
            let mut world = World::new(Config { on_failure, ..Config::default() }, &lists);
            world.lists[0].allowed.extend((says[0] == AllowRule).then_some(7));
            assert_eq!(world.send(7, Inbound), []);
            world.flush();

            let expected = model(says, on_failure);
            let mut rulings = Vec::new();
            for (step, vault) in order.into_iter().enumerate() {
                let name = world.lists[vault].name;
                let index = world.in_flight.iter().position(|(it, _)| it.vault.name == name);
                let settled = world.deliver(index.unwrap(), says[vault] != Nothing);
                rulings.extend(settled.iter().map(|settled| settled.ruling));

                let fits = |mix: &&[Says; 3]| order[..=step].iter().all(|&it| mix[it] == says[it]);
                let is_certain =
                    mixes.iter().filter(fits).all(|&it| model(it, on_failure) == expected);
                assert_eq!(
                    rulings,
                    Vec::from_iter(is_certain.then_some(expected)),
                    "{says:?} {order:?}"
                );
            }
        }
    }
}

#[test]
fn without_main_a_partner_still_blocks_unless_mains_last_verdict_overruled_it() {
    let config = Config { on_failure: OnFailure::Accept, ..Config::default() };
    let mut world = World::new(config, &[&[], &[4, 5]]);
    world.lists[0].allowed.insert(5);
    assert_eq!(world.outcome(5, Inbound).ruling, Allowed);
    world.in_contact = false;
    assert_eq!([4, 5].map(|peer| world.outcome(peer, Inbound).ruling), [Blocked, FailedOpen]);
}

#[test]
fn the_settings_choose_the_vaults_and_mains_allow_rules_always_count() {
    let names = |names: &[&str]| names.iter().map(|name| name.parse().unwrap()).collect::<Vec<_>>();
    let chosen = |vaults| Config { vaults: Some(names(vaults)), ..Config::default() };
    let monitored = |vaults| Config { monitor_vaults: names(vaults), ..Config::default() };
    let allowlist = Config { mode: Mode::Allowlist, ..Config::default() };
    for (config, asked, expected) in [
        (Config::default(), 3, [Blocked, Blocked, Blocked, Allowed]),
        (chosen(&["main", "vault-2"]), 2, [Blocked, Allowed, Blocked, Allowed]),
        (chosen(&["vault-1"]), 2, [Allowed, Blocked, Allowed, Allowed]),
        (monitored(&["main", "vault-2"]), 3, [WouldBlock, Blocked, WouldBlock, Allowed]),
        (allowlist, 1, [Allowed, Blocked, Blocked, Blocked]),
    ] {
        let mut world = World::new(config, &[&[1], &[2, 4], &[3, 4]]);
        world.lists[0].allowed.insert(4);
        assert_eq!([1, 2, 3, 4].map(|peer| world.outcome(peer, Inbound).ruling), expected);
        assert_eq!(world.asked.len(), 4 * asked);
    }
}

#[test]
fn a_vault_with_no_key_is_no_case_for_the_policy_unless_it_is_main() {
    for (keyless, expected) in [(1, Allowed), (0, FailedClosed)] {
        let mut world = World::new(Config::default(), &[&[], &[]]);
        world.send(UNLISTED, Inbound);
        let now = world.now;
        world.change_vault(keyless, |vault| vault.note_failure(LookupError::NoKey, &[], now));
        let settled = [world.deliver(keyless, false), world.answer_all()].concat();
        assert_eq!([settled[0].ruling, world.outcome(4, Inbound).ruling], [expected; 2]);
    }
}

#[test]
fn a_packet_that_waits_is_also_judged_by_a_vault_that_comes_meanwhile() {
    let mut world = World::new(Config::default(), &[&[], &[LISTED]]);
    world.lists[1].suspended = true;
    world.publish_roster();
    world.send(LISTED, Inbound);
    world.lists[1].suspended = false;
    world.publish_roster();
    assert_eq!(world.deliver(0, true), []);
    assert_eq!(fates(world.answer_all()), [(Blocked, Fate::Drop)]);
}

#[test]
fn a_spoiled_vault_holds_no_packet_and_keeps_no_flow_from_the_kernel_until_it_recovers() {
    let mut world = World::new(Config::default(), &[&[], &[LISTED]]);
    world.send(LISTED, Open);
    assert_eq!(world.deliver(0, true), []);
    world.set_spoiled(1, true);
    assert_eq!(fates(world.turn(Dispatcher::adapt)), [(FailedOpen, stamped(CLEARED))]);
    world.deliver(0, false);

    assert_eq!(fates(world.send(LISTED, Inbound)), [(FailedClosed, Fate::Drop)]);
    assert!(world.passes(LISTED, Open));
    assert_eq!(world.asked.len(), 2);
    world.set_spoiled(1, false);
    assert!(!world.passes(LISTED, Open));
}

#[test]
fn packets_that_wait_for_a_slow_vault_leave_room_to_ask_the_others() {
    let config = Config { on_failure: OnFailure::Accept, queue_length: 16, ..Config::default() };
    let mut world = World::new(config, &[&[LISTED], &[]]);
    (10..26).for_each(|peer| assert_eq!(world.send(peer, Inbound), []));
    assert_eq!(world.deliver(0, true), []);
    world.now += Duration::from_millis(100);
    let passes = (FailedOpen, stamped(Stamp::Provisional));
    assert_eq!(fates(world.send(LISTED, Inbound)), [passes; 16]);
    assert_eq!(fates(world.deliver(1, true)), [(Blocked, Fate::Drop)]);
}

#[test]
fn strangers_leave_a_reserve_and_what_is_gathered_counts() {
    let mut world = one_list(Config::default());
    world.budget = Some(Budget { rate: 1.try_into().unwrap(), burst: 40.try_into().unwrap() });
    world.publish_roster();
    world.outcome(UNLISTED, Inbound);
    // No lookup has left, so only the gateway itself can know what is spoken for.
    let mut waiting = |peers: std::ops::Range<u8>, flow| {
        peers.filter(|&peer| world.send(peer, flow).is_empty()).count()
    };
    assert_eq!(waiting(10..100, Inbound), 29);
    assert_eq!(waiting(100..110, Open), 5);
    assert_eq!(waiting(110..114, Outbound), 4);
    assert_eq!(fates(world.send(200, Inbound)), [(FailedClosed, Fate::Drop)]);
    world.answer_all();

    world.deal(0);
    assert_eq!(world.outcome(UNLISTED, Inbound).ruling, Allowed, "a recheck has the last one");
    assert_eq!(world.outcome(201, Outbound).ruling, FailedClosed);
    assert_eq!(world.outcome(UNLISTED, Inbound).ruling, Allowed, "a cached peer needs none");
    assert_eq!(world.asked.len(), 40);
    world.now += Duration::from_secs(11);
    assert_eq!([200, 202].map(|peer| world.outcome(peer, Inbound).ruling), [Allowed, FailedClosed]);
}

#[test]
fn a_vault_that_deals_its_budget_away_costs_no_other_a_lookup_or_a_block() {
    let config = Config { on_failure: OnFailure::Accept, ..Config::default() };
    let mut world = World::new(config, &[&[LISTED, 5], &[]]);
    world.budget = Some(Budget { rate: 1.try_into().unwrap(), burst: 8.try_into().unwrap() });
    world.publish_roster();
    for _ in 0..10 {
        world.deal(1);
        assert!(world.passes(UNLISTED, Open) && !world.passes(LISTED, Inbound));
    }
    assert_eq!([4, 5].map(|peer| world.outcome(peer, Inbound).ruling), [FailedOpen, Blocked]);
    let asked =
        |vault: usize| world.asked.iter().filter(|it| it.0 == world.lists[vault].name).count();
    assert_eq!([asked(0), asked(1)], [4, 8]);
}

#[test]
fn what_is_asked_does_not_depend_on_verdicts() {
    let questions = |blocked: &[&[u8]], allowed: &[u8]| {
        let mut world = World::new(Config { cache_size: 16, ..Config::default() }, blocked);
        world.lists[0].allowed.extend(allowed);
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..1000 {
            let peer = rng.random_range(0..23);
            let vault = rng.random_range(0..3);
            match rng.random_range(0..20) {
                0 => world.deal(vault),
                1..=3 => drop(world.patch(vault, peer)),
                _ => drop(world.outcome(peer, Inbound)),
            }
        }
        world.asked
    };
    let none_listed = questions(&[&[], &[], &[]], &[]);
    assert!(none_listed.len() > 3 * 23);
    assert_eq!(none_listed, questions(&[&Vec::from_iter(0..23), &[], &[]], &[]));
    assert_eq!(none_listed, questions(&[&[1, 2, 3], &[3, 4, 5, 6], &[7, 8]], &[5, 7, 9]));
}

/// Lookups return late, out of order or not at all, while the lists and the roster change.
#[test]
fn new_and_open_flows_follow_a_plain_model_through_random_changes() {
    const PEERS: u8 = 12;
    for seed in 0..24 {
        let mut rng = StdRng::seed_from_u64(seed);
        let on_failure = POLICIES[seed as usize % 2];
        let cache_size = if seed % 3 == 0 { 16 } else { 1000 };
        let config = Config { on_failure, cache_size, ..Config::default() };
        let mut world = World::new(config, &[&[], &[], &[], &[]]);
        // For a spoiled vault, the peers that it may have listed at their last verdicts.
        let mut spoiled: [Option<BTreeSet<u8>>; 4] = Default::default();
        let mut ever_listed: [BTreeSet<u8>; 4] = Default::default();

        for step in 0..1500 {
            let peer = rng.random_range(0..PEERS);
            let vault = rng.random_range(0..4);
            let toggle = |set: &mut BTreeSet<u8>| set.remove(&peer) || set.insert(peer);
            match rng.random_range(0..100) {
                _ if spoiled[vault].is_some() && rng.random_bool(0.05) => {
                    spoiled[vault] = None;
                    world.set_spoiled(vault, false);
                }
                0..20 if spoiled[vault].is_none() => {
                    let list = &mut world.lists[vault];
                    if vault == 0 && rng.random_bool(0.5) {
                        toggle(&mut list.allowed);
                    } else if list.blocked.contains(&peer) || rng.random_bool(0.3) {
                        toggle(&mut list.blocked);
                    }
                    ever_listed[vault].extend(&list.blocked);
                    if rng.random_bool(0.1) {
                        world.deal(vault);
                    } else {
                        let touched = world.patch(vault, peer);
                        assert!(touched.iter().all(|&touched| touched == address(peer)));
                        world.recheck(vault, &touched);
                    }
                }
                20..22 if vault != 0 => {
                    world.lists[vault].suspended ^= true;
                    spoiled[vault] = None;
                    world.publish_roster();
                }
                22 if vault != 0 && !world.lists[vault].suspended => {
                    world.deal(vault);
                    world.set_spoiled(vault, true);
                    spoiled[vault] = Some(ever_listed[vault].clone());
                }
                23..60 => drop(world.send(peer, [Inbound, Outbound, Open][rng.random_range(0..3)])),
                60..90 if !world.in_flight.is_empty() => {
                    let index = rng.random_range(0..world.in_flight.len());
                    world.deliver(index, rng.random_bool(0.9));
                }
                90..96 => {
                    world.answer_all();
                    assert_eq!(world.dispatcher.waiting_packets(), 0);
                    for (peer, flow) in (0..PEERS).flat_map(|peer| [(peer, Open), (peer, Inbound)])
                    {
                        let mut active =
                            world.lists.iter().zip(&spoiled).filter(|it| !it.0.suspended);
                        let expected = if world.lists[0].allowed.contains(&peer) {
                            true
                        } else if active.clone().any(|(list, it)| it.is_none() && list.lists(peer))
                        {
                            false
                        } else if spoiled.iter().flatten().any(|listed| listed.contains(&peer)) {
                            continue;
                        } else {
                            let all_answer = active.all(|(_, spoiled)| spoiled.is_none());
                            all_answer || flow == Open || on_failure == OnFailure::Accept
                        };
                        let passes = world.passes(peer, flow);
                        assert_eq!(passes, expected, "seed {seed}, step {step}, {flow:?} {peer}");
                    }
                }
                _ => {}
            }
            world.flush();
        }
    }
}
