//! Deciding promptly when there is work, and falling silent when there is none.

use arc_malachitebft_core_types::VoteType;

use super::world::{World, ms};
use crate::wire::Message;
use crate::{Log, MAX_ITEM};

const ALL: [u8; 4] = [1, 2, 3, 4];

fn is_precommit(message: &Message) -> bool {
    matches!(message, Message::Votes(votes) if votes[0].claim.kind == VoteType::Precommit)
}

#[test]
fn healthy_clusters_decide_in_three_hops_and_then_fall_silent() {
    for servers in [3, 4, 7, 16] {
        let mut world = World::new(servers, 1);
        for job in 1..=4 {
            assert!(world.decide(job, &world.running()) <= ms(3));
        }
        assert_eq!(world.top_round, 0);
        world.run(ms(5));
        let sent = world.sent;
        world.await_silence();
        assert_eq!(world.sent, sent);
    }
}

#[test]
fn a_leader_proposes_as_soon_as_its_work_arrives() {
    let mut world = World::new(4, 2);
    world.give(1, 2..=4);
    world.run(ms(200));
    assert!(world.decide(1, &ALL) <= ms(3));
    assert_eq!(world.top_round, 0);
}

#[test]
fn a_dead_leader_costs_no_timeout_and_a_silent_one_costs_one() {
    let mut world = World::new(4, 3);
    world.lose(|from, _, _| from == 1);
    assert!((ms(300)..ms(310)).contains(&world.decide(1, &ALL)));
    world.kill(1);
    for job in 2..=9 {
        assert!(world.decide(job, &ALL[1..]) <= ms(8));
    }
    world.await_silence();
}

#[test]
fn two_of_four_decide_nothing_until_a_third_returns() {
    let mut world = World::new(4, 4);
    world.kill(3);
    world.kill(4);
    world.give(1, ALL);
    world.run(ms(60_000));
    assert!(world.chosen.is_empty() && world.top_round == 0);
    world.start(3);
    assert!(world.await_job(1, &[1, 2, 3]) <= ms(10));
}

#[test]
fn work_at_one_server_is_decided_when_its_turn_comes() {
    for servers in [3, 4, 7] {
        let mut world = World::new(servers, 5);
        world.give(1, [servers]);
        assert!(world.await_job(1, &world.running()) < ms(400) * servers.into());
        world.await_silence();
    }
}

#[test]
fn hopeless_work_at_one_server_runs_out_of_rounds() {
    let mut world = World::new(4, 6);
    world.app(2).forges = true;
    world.give(1, [2]);
    world.run(ms(60_000));
    let (round, journal) = (world.top_round, world.size(1, "journal"));
    world.run(ms(600_000));
    assert_eq!((world.top_round, world.size(1, "journal")), (round, journal));
    assert!([1, 3, 4].iter().all(|id| world.log(*id).deadline().is_none()));
    assert!(world.decide(2, &ALL) < ms(1000));
}

#[test]
fn hopeless_work_at_two_servers_slows_down_in_bounded_space_and_delays_nothing_later() {
    let mut world = World::new(4, 7);
    for id in [1, 2] {
        world.app(id).forges = true;
        world.give(1, [id]);
    }
    world.run(ms(900_000));
    assert!((100..200).contains(&world.top_round), "{} rounds", world.top_round);
    assert!(world.size(3, "journal") < 40_000, "{} bytes", world.size(3, "journal"));
    world.kill(3);
    world.start(3);
    for id in [1, 2] {
        world.event(id, |log, now| {
            (log.app().work, log.app().forges) = Default::default();
            log.tick(now)
        });
    }
    world.await_silence();
    world.kill(4);
    assert!(world.decide(2, &[1, 2, 3]) < ms(600));
}

#[test]
fn an_item_refused_for_now_is_judged_again() {
    // Within its round if the clocks differ a little, and in a later one after a long hold.
    for (hold, same_round) in [(20, true), (2000, false)] {
        let mut world = World::new(4, 8);
        world.ids().for_each(|id| world.app(id).refuses_until = world.clock + ms(hold));
        assert!((ms(hold)..ms(hold * 2)).contains(&world.decide(1, &ALL)));
        assert_eq!(world.top_round == 0, same_round);
    }
}

#[test]
fn a_quorum_overrules_a_refusal_without_a_fetch() {
    let mut world = World::new(4, 9);
    world.app(3).refuses_until = ms(u64::MAX);
    assert!(world.decide(1, &ALL) <= ms(3));
}

#[test]
fn a_locked_item_is_finished_after_all_restart_without_work() {
    for leader_returns in [true, false] {
        let mut world = World::new(4, 10);
        // Only server 3 sees the polka, and nobody hears of its lock.
        world.lose(|from, to, message| {
            matches!(message, Message::Votes(_)) && to != 3 || from == 3 && is_precommit(message)
        });
        world.give(1, [1]);
        world.run(ms(50));
        world.ids().for_each(|id| world.kill(id));
        assert!(world.chosen.is_empty());
        world.heal();
        (if leader_returns { 1 } else { 2 }..=4).for_each(|id| world.start(id));
        world.await_job(1, &world.running());
        world.await_silence();
    }
}

#[test]
fn a_lock_outlives_a_restart_while_the_only_server_that_decided_is_away() {
    let mut world = World::new(4, 11);
    world.lose(|_, to, message| to != 1 && is_precommit(message));
    world.decide(1, &[1]);
    world.ids().for_each(|id| world.kill(id));
    // The others' precommits stay lost, so they must settle it in a later round.
    world.lose(|_, _, message| {
        let Message::Votes(votes) = message else { return false };
        votes.iter().any(|vote| (vote.claim.round, vote.claim.kind) == (0, VoteType::Precommit))
    });
    (2..=4).for_each(|id| world.start(id));
    world.give(2, 2..=4);
    world.run(ms(5000));
    world.heal();
    world.await_job(2, &[2, 3, 4]);
    assert_eq!(world.app(2).done, [1, 2]);
}

#[test]
fn an_idle_server_that_missed_a_whole_height_is_reminded() {
    let mut world = World::new(4, 12);
    world.lose(|_, to, _| to == 4);
    world.give(1, 1..=3);
    world.run(ms(3000));
    assert!(world.chosen.len() == 1 && world.log(4).deadline().is_none());
    world.heal();
    world.await_job(1, &[4]);
    world.await_silence();
}

#[test]
fn an_even_split_decides_nothing_and_heals() {
    let mut world = World::new(4, 13);
    world.lose(|from, to, _| (from <= 2) != (to <= 2));
    world.give(1, 1..=2);
    world.give(2, 3..=4);
    world.run(ms(120_000));
    assert!(world.chosen.is_empty());
    world.heal();
    assert!(world.await_job(1, &ALL) + world.await_job(2, &ALL) < ms(4000));
}

#[test]
fn timeouts_grow_until_slow_links_get_through() {
    let mut world = World::new(4, 14);
    (world.body_bytes, world.rate) = (200_000, Some(10_000.0));
    world.decide(1, &ALL);

    let mut world = World::new(4, 14);
    world.delay = ms(8000);
    world.decide(1, &ALL);
}

#[test]
fn the_largest_item_is_decided_and_fetched_and_a_larger_one_is_not_proposed() {
    let mut world = World::new(4, 15);
    world.kill(4);
    world.body_bytes = MAX_ITEM + 1;
    let sent = world.sent;
    world.give(1, [1]);
    assert_eq!(world.sent, sent);
    world.body_bytes = MAX_ITEM;
    world.event(1, Log::tick);
    world.await_job(1, &[1, 2, 3]);
    world.start(4);
    world.await_job(1, &[4]);
}

/// Three servers need every vote, and the one that decides first may be the one that the item retires.
#[test]
fn a_commit_that_is_learned_elsewhere_stands_in_for_the_votes_of_a_server_that_is_gone() {
    let mut world = World::new(3, 11);
    let (offered, offers) = std::sync::mpsc::channel();
    world.lose(move |from, _, message| match message {
        Message::Decided(batch) if from == 3 => offered.send(batch[0].clone()).is_ok(),
        _ => from == 3 && matches!(message, Message::Votes(votes) if votes.iter().any(|it| it.claim.kind == VoteType::Precommit)),
    });
    world.decide(1, &[3]);
    world.run(ms(5_000));
    let (commit, item) = offers.try_recv().unwrap();
    world.kill(3);
    for id in [1, 2] {
        world.kill(id);
        world.start(id);
    }
    world.run(ms(60_000));
    assert!(world.app(1).done.is_empty() && world.app(2).done.is_empty());

    world.event(1, |log, now| {
        log.hear_commit(&commit, item.id().unwrap().0);
        log.tick(now)
    });
    world.await_job(1, &[1, 2]);
}
