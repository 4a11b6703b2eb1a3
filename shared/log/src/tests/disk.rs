//! Pruning, and files that are torn, damaged, old or not ours.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::world::{World, ms};
use crate::records::START;
use crate::store::STALE_BYTES;
use crate::{Config, Error, MAX_SNAPSHOT};

const FILES: [&str; 2] = ["entries", "journal"];

fn world_at(height: u64, seed: u64) -> World {
    let mut world = World::new(4, seed);
    for job in 1..=height {
        world.decide(job, &[1, 2, 3, 4]);
    }
    world
}

fn edit(world: &World, id: u8, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(world.file(id, name)).unwrap();
    change(&mut bytes);
    fs::write(world.file(id, name), bytes).unwrap();
}

#[test]
fn a_wiped_server_fetches_a_long_log_in_batches() {
    let mut world = world_at(150, 30);
    world.wipe(2);
    world.start(2);
    assert!(world.await_job(150, &[2]) < ms(20));
    assert_eq!(world.app(2).done, Vec::from_iter(1..=150));
}

#[test]
fn pruning_returns_the_space_and_keeps_later_items() {
    let mut world = world_at(10, 31);
    let item = (world.size(1, "entries") - START) / 10;
    (1..=3).for_each(|id| world.prune(id, 8));
    world.prune(1, 5);
    let snapshot = 33 + world.app(1).snapshot(8).len() as u64;
    assert_eq!(FILES.map(|name| world.size(1, name)), [START + snapshot + 2 * item, START]);
    for file in fs::read_dir(world.file(1, "")).unwrap().map(Result::unwrap) {
        assert!(FILES.contains(&file.file_name().to_str().unwrap()));
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    // A crash during a later prune left this.
    fs::write(world.file(1, "entries.new"), [7; 5000]).unwrap();
    world.kill(1);
    world.wipe(4);
    for id in [4, 1, 4] {
        world.start(id);
        world.await_job(10, &[id]);
        assert_eq!((world.app(id).restores, world.app(id).done.len()), (1, 10));
        world.kill(id);
    }
    assert!(!world.file(1, "entries.new").exists());
    assert!(matches!(world.log(2).prune(11, b""), Err(Error::Prune { .. })));
    assert!(matches!(world.log(2).prune(9, &vec![0; MAX_SNAPSHOT + 1]), Err(Error::Prune { .. })));
}

#[test]
fn the_journal_stays_small_and_a_prune_spares_the_height_in_progress() {
    let mut world = world_at(0, 38);
    world.body_bytes = 100_000;
    for job in 1..=24 {
        world.decide(job, &[1, 2, 3, 4]);
        assert!(world.size(1, "journal") <= STALE_BYTES);
    }
    world.lose(|_, _, _| true);
    world.give(25, [1]);
    world.prune(1, 24);
    assert!((100_000..101_000).contains(&world.size(1, "journal")));
    world.kill(1);
    world.heal();
    world.start(1);
    world.await_job(25, &[1, 2, 3, 4]);
}

#[test]
fn a_server_restored_from_an_old_copy_catches_up() {
    let mut world = world_at(2, 32);
    world.give(3, [3]);
    let copy = FILES.map(|name| fs::read(world.file(3, name)).unwrap());
    for job in 3..=6 {
        world.decide(job, &[1, 2, 3, 4]);
    }
    world.kill(3);
    FILES.iter().zip(copy).for_each(|(name, old)| edit(&world, 3, name, |bytes| *bytes = old));
    world.start(3);
    assert_eq!(world.app(3).done, [1, 2]);
    world.await_job(6, &[3]);
    world.kill(1);
    world.decide(7, &[2, 3, 4]);
}

#[test]
fn damage_anywhere_in_the_entries_is_mended_from_peers() {
    let mut world = world_at(4, 33);
    world.prune(2, 2);
    let pristine = fs::read(world.file(2, "entries")).unwrap();
    // Bytes 8 to 11 are the version.
    for at in (0..pristine.len()).step_by(13).filter(|at| !(8..12).contains(at)) {
        for cut in [false, true] {
            world.kill(2);
            edit(&world, 2, "entries", |bytes| {
                bytes.clone_from(&pristine);
                if cut { bytes.truncate(at) } else { bytes[at] ^= 0x40 }
            });
            world.start(2);
            assert!(world.app(2).done.len() < 4, "damage at {at} went unnoticed");
            world.await_job(4, &[2]);
        }
    }
}

#[test]
fn a_server_that_lost_items_still_honours_its_journal() {
    let mut world = world_at(4, 34);
    world.lose(|_, _, _| true);
    world.give(5, [1]);
    world.kill(1);
    edit(&world, 1, "entries", Vec::clear);
    world.heal();
    world.start(1);
    // Had it forgotten its proposal, it would now sign another.
    world.give(6, [1]);
    world.await_job(6, &[1, 2, 3, 4]);
}

#[test]
fn damage_while_running_is_not_served() {
    let mut world = world_at(2, 35);
    edit(&world, 1, "entries", |bytes| bytes[START as usize + 50] ^= 1);
    world.wipe(4);
    world.delay = ms(0);
    world.start(4);
    assert!(world.await_job(2, &[4]) >= ms(500), "server 1 was not asked first");
}

#[test]
fn files_that_are_not_ours_to_read_are_refused_and_left_alone() {
    let mut world = world_at(1, 36);
    world.kill(1);
    let mut foreign = world.config(1);
    foreign.validators.cluster.0[0] ^= 1;
    assert!(matches!(world.open(1, foreign), Err(Error::Foreign(_))));
    for me in [0, 2, 5] {
        assert!(matches!(world.open(1, Config { me, ..world.config(1) }), Err(Error::Identity(_))));
    }
    for name in FILES {
        edit(&world, 1, name, |bytes| bytes[8] = 2);
        assert!(matches!(world.open(1, world.config(1)), Err(Error::Newer { version: 2, .. })));
        edit(&world, 1, name, |bytes| bytes[8] = 1);
    }
    assert_eq!(world.open(1, world.config(1)).unwrap().app().done, [1]);
}

#[test]
fn a_failed_write_is_an_error_that_names_the_file() {
    let mut world = world_at(1, 37);
    fs::create_dir(world.file(1, "entries.new")).unwrap();
    let error = world.log(1).prune(1, b"").unwrap_err().to_string();
    assert!(error.contains("entries.new") && error.contains("free space"), "{error}");
}
