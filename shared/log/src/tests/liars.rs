//! Servers that equivocate, forge, flood and mislead.

use std::sync::Arc;

use arc_malachitebft_core_types::{NilOrVal, VoteType};
use blindwall_protocol::commit::Commit;
use rand::RngExt;

use super::world::{World, ms};
use crate::context::{Id, Server};
use crate::wire::{Claim, Message, Proposal, Signed, Vote, to_bytes};
use crate::{Config, Item};

fn job(number: u64) -> Item {
    Item { summary: to_bytes(&number), body: Vec::new() }
}

fn vote(config: &Config, at: (u64, u32), kind: VoteType, id: Option<Id>) -> Signed<Vote> {
    let value = id.map_or(NilOrVal::Nil, NilOrVal::Val);
    Vote { height: at.0, round: at.1, kind, value, voter: Server(config.me) }.sign(config)
}

fn proposal(config: &Config, id: Id, item: Item) -> Message {
    let proposal = Proposal { height: 1, round: 0, id, polka: None, leader: Server(config.me) };
    Message::Proposal(proposal.sign(config), item.into())
}

#[test]
fn equivocators_neither_fork_nor_strand_anyone() {
    for (servers, liars) in [(4, &[1][..]), (4, &[2]), (7, &[1, 2])] {
        let mut world = World::new(servers, 20);
        world.equivocators(liars);
        let honest: Vec<_> = world.ids().filter(|id| !liars.contains(id)).collect();
        for job in 1..=8 {
            assert!(world.decide(job, &honest) < ms(2000));
        }
        world.await_silence();
    }
}

#[test]
fn a_forging_leader_loses_its_turn() {
    let mut world = World::new(4, 21);
    world.app(1).forges = true;
    world.decide(1, &[1, 2, 3, 4]);
    assert_eq!(world.chosen[&1].1, 1);
}

#[test]
fn only_the_leaders_own_proposal_of_the_named_item_gets_a_vote() {
    let mut world = World::new(4, 22);
    let (leader, id) = (world.config(1), job(1).id().unwrap());
    let mut elsewhere = leader.clone();
    elsewhere.validators.cluster.0[0] ^= 1;
    let impostor = Config { me: 1, ..world.config(3) };
    let sent = world.sent;
    for config in [&world.config(3), &impostor, &elsewhere] {
        world.inject(1, 2, &proposal(config, id, job(1)).encode());
    }
    world.inject(1, 2, &proposal(&leader, id, job(2)).encode());
    assert_eq!((world.sent, world.log(2).deadline()), (sent, None));

    // And only its first.
    world.inject(1, 2, &proposal(&leader, id, job(1)).encode());
    world.inject(1, 2, &proposal(&leader, job(2).id().unwrap(), job(2)).encode());
    assert_eq!(world.sent, sent + 3);
}

#[test]
fn forged_and_repeated_votes_count_for_nothing() {
    let mut world = World::new(4, 23);
    let (liar, id) = (world.config(1), job(1).id().unwrap());
    world.lose(|_, _, _| true);
    world.inject(1, 2, &proposal(&liar, id, job(1)).encode());
    let sent = world.sent;
    for (round, kind) in [(0, VoteType::Prevote), (0, VoteType::Precommit), (50, VoteType::Prevote)]
    {
        let forge = |me| vote(&Config { me, ..liar.clone() }, (1, round), kind, Some(id));
        for voters in [[1, 3, 4], [1, 1, 1], [0, 1, 5]] {
            let votes = voters.map(forge).to_vec();
            let signatures = votes.iter().map(|vote| (vote.claim.voter.0, vote.signature));
            let commit = Commit { height: 1, round, signatures: signatures.collect() };
            world.inject(1, 2, &Message::Votes(votes).encode());
            world.inject(1, 2, &Message::Decided(vec![(commit, job(1))]).encode());
        }
    }
    assert!(world.sent == sent && world.chosen.is_empty());
}

#[test]
fn a_flood_of_rounds_and_heights_is_not_kept_and_wakes_the_cluster_only_briefly() {
    let mut world = World::new(4, 24);
    world.kill(4);
    let liar = world.config(4);
    for round in (0..300).chain([u32::MAX]) {
        for height in [1, 2, u64::MAX] {
            let votes = vec![vote(&liar, (height, round), VoteType::Prevote, None)];
            let message = Message::Votes(votes).encode();
            (1..=3).for_each(|to| world.inject(4, to, &message));
        }
        world.run(ms(1000));
    }
    world.await_silence();
    assert!((4..=16).contains(&world.top_round), "{} rounds", world.top_round);
    assert!(world.size(1, "journal") < 20_000);
    assert!(world.decide(1, &[1, 2, 3]) < ms(600));
}

#[test]
fn garbage_changes_nothing() {
    let mut world = World::new(4, 25);
    let (sender, samples) = std::sync::mpsc::channel();
    world.tamper =
        Box::new(move |_, _, message| sender.send(message.clone()).ok().and(Some(message)));
    world.decide(1, &[1, 2, 3, 4]);
    world.prune(1, 1);
    world.wipe(4);
    world.start(4);
    world.decide(2, &[1, 2, 3, 4]);
    let mut samples: Vec<Arc<[u8]>> = samples.try_iter().collect();
    samples.extend([0, u64::MAX].map(|height| Message::Fetch(height).encode()));
    samples.extend([Message::Votes(Vec::new()).encode(), Message::Decided(Vec::new()).encode()]);
    samples.push(Message::Status { decided: u64::MAX, ask: true }.encode());
    world.heal();
    for _ in 0..10_000 {
        let mut bytes = samples[world.rng.random_range(0..samples.len())].to_vec();
        let at = world.rng.random_range(0..bytes.len());
        match world.rng.random_range(0..4) {
            0 => bytes.truncate(at),
            1 => bytes[at..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
            2 => bytes[at] = world.rng.random_range(0..6),
            _ => {}
        }
        let from = [0, 1, 4, 4, 4, 5, 255][world.rng.random_range(0..7)];
        world.inject(from, 1, &bytes);
    }
    world.await_silence();
    assert_eq!(world.chosen.len(), 2);
    assert!(world.decide(3, &[1, 2, 3, 4]) < ms(600));
}

#[test]
fn a_lying_and_a_silent_peer_cannot_stall_a_catch_up() {
    let mut world = World::new(7, 26);
    world.kill(7);
    for job in 1..=6 {
        world.decide(job, &world.running());
    }
    (1..=6).for_each(|id| world.prune(id, 3));
    world.tamper = Box::new(|from, _, message| match (from, Message::decode(&message)?) {
        (1 | 2, Message::Status { ask, .. }) => Some(Message::Status { decided: 99, ask }.encode()),
        (1, Message::Snapshot(_, bytes)) => Some(Message::Snapshot(99, bytes).encode()),
        (1, Message::Decided(mut batch)) => {
            batch[0].1.body.push(0);
            Some(Message::Decided(batch).encode())
        }
        (2, Message::Snapshot(..) | Message::Decided(_)) => None,
        _ => Some(message),
    });
    // The liars are heard first.
    world.delay = ms(0);
    world.start(7);
    assert!((ms(500)..ms(1100)).contains(&world.await_job(6, &[7])));
    assert_eq!(world.app(7).restores, 1);
    world.await_silence();
}

#[test]
fn one_peer_cannot_make_a_server_skip_items() {
    let mut world = World::new(4, 27);
    world.kill(4);
    for job in 1..=3 {
        world.decide(job, &world.running());
    }
    world.prune(1, 3);
    world.delay = ms(0);
    let (sender, offers) = std::sync::mpsc::channel();
    world.tamper = Box::new(move |_, _, message| {
        if matches!(Message::decode(&message)?, Message::Snapshot(..)) {
            sender.send(()).ok()?;
        }
        Some(message)
    });
    world.start(4);
    world.await_job(3, &[4]);
    assert_eq!((offers.try_iter().count(), world.app(4).restores), (1, 0));
}
