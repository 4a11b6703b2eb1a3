//! Servers that are replaced while another is faulty.

use std::sync::Arc;

use blindwall_log::Item;
use blindwall_protocol::deal::Deal;
use blindwall_protocol::lineage::Lineage;
use blindwall_protocol::motion::{Change, Motion};
use blindwall_protocol::update::Update;
use blindwall_protocol::{Format, Version};

use super::{World, dealing};
use crate::state::samples::{self, deal, identity};

fn newcomer(id: u8) -> String {
    format!("the second server-{id}")
}

impl World {
    /// A motion in the name of admin-1, with the key of `signer`, that gives a seat to `key`.
    fn replacement(&mut self, signer: &str, id: u8, key: &str) -> Update {
        let state = self.server(4).replica.state().clone();
        let server = identity(key).member(format!("server-{id}").parse().unwrap());
        Motion::sign(
            Change::Replace { server, address: None },
            self.cluster.id(),
            state.roster(),
            &state.main().head,
            "admin-1".parse().unwrap(),
            &identity(signer),
        )
    }

    /// Runs until every running server has an update, however many rounds that takes.
    #[track_caller]
    fn decide(&mut self, update: Update) {
        let update = Arc::new(update);
        for id in self.running() {
            self.server(id).replica.agenda.offer(Arc::downgrade(&update));
        }
        let is_decided = (0..60).any(|_| {
            self.run(1);
            self.running().into_iter().all(|id| {
                let state = self.server(id).replica.state();
                [state.roster().update, state.main().head.update].contains(&update.digest())
            })
        });
        assert!(is_decided, "{update:?}");
    }

    fn lineage(&self, id: u8) -> Arc<Lineage> {
        self.heard[usize::from(id - 1)].lock().unwrap().clone()
    }

    /// Starts a server again with no data, on a machine that has heard of this lineage.
    fn start_empty(&mut self, id: u8, lineage: Arc<Lineage>) {
        self.kill(id);
        std::fs::remove_dir_all(self.folder.path().join(id.to_string())).unwrap();
        *self.heard[usize::from(id - 1)].lock().unwrap() = lineage;
        self.start(id);
    }

    /// Has a server prune what it would with every peer up to date, and tells whether it did.
    fn prune(&mut self, id: u8) -> bool {
        let pruned = self.server(id).replica.prune(|_| Version(u64::MAX));
        if let Some((height, snapshot)) = &pruned {
            self.event(id, |log, _| log.prune(*height, snapshot));
        }
        pruned.is_some()
    }

    /// Replaces a server, and deals `main` afresh, as `blindwall replace` does.
    #[track_caller]
    fn replace(&mut self, id: u8) {
        let motion = self.replacement("admin-1", id, &newcomer(id));
        self.decide(motion);
        self.running().into_iter().for_each(|id| _ = self.prune(id));
        self.keys[usize::from(id - 1)] = newcomer(id);
        self.start_empty(id, self.lineage(4));
        self.run(5);

        let replaced = self.lineage(4).charter().retired.len() as u16;
        let fresh = Deal { replaced, ..deal(Format::Second, 10 + id, &["admin-1"]) };
        let order = self.sign("admin-1", samples::dealing(fresh));
        self.decide(order);
    }
}

#[test]
fn the_others_are_replaced_in_turn_while_one_proposes_a_key_of_its_own() {
    let mut world = World::new(Format::Second);
    world.order(dealing(1));
    for id in 1..=3 {
        let genuine = world.replacement("admin-1", id, "an accomplice");
        let forged = world.replacement("server-4", id, "an accomplice");
        let state = world.server(4).replica.state().clone();
        let next = state.next(&world.cluster, &genuine, forged.digest()).unwrap();
        world.server(4).cheat =
            Some(Item { summary: next.summary(forged.digest()), body: forged.body().unwrap() });
        world.replace(id);
    }
    assert!(world.server(4).cheats_proposed > 0, "server 4 never led");

    // The three newcomers are now a quorum by themselves.
    world.kill(4);
    let order = world.sign(
        "admin-1",
        samples::dealing(Deal { replaced: 3, ..deal(Format::Second, 2, &["admin-1"]) }),
    );
    world.decide(order);
    let seated = world.lineage(1).validators().keys.clone();
    assert_eq!(seated, world.keys.map(|key| identity(&key).signing_key().verifying_key()));
}

/// Servers 1 and 2 are replaced. Server 3 then shows an empty server 4 a history that it made with
/// their old keys, out of orders that an admin once signed and that were never decided.
fn assert_forgery_fails(as_snapshot: bool) {
    let mut forge = World::new(Format::Second);
    forge.kill(4);
    (21..=25).for_each(|id| drop(forge.order(dealing(id))));
    assert!(!as_snapshot || forge.prune(3));
    let forged = forge.head(3);
    forge.kill(3);

    let mut world = World::new(Format::Second);
    let genesis = world.lineage(4);
    world.order(dealing(1));
    (1..=2).for_each(|id| world.replace(id));
    (1..=2).for_each(|id| _ = world.prune(id));
    let truth = world.head(1);
    let lineage = world.lineage(1);
    (1..=4).for_each(|id| world.kill(id));
    let disk = world.folder.path().join("3");
    std::fs::remove_dir_all(&disk).unwrap();
    std::fs::rename(forge.folder.path().join("3"), disk).unwrap();
    *world.heard[2].lock().unwrap() = genesis.clone();
    world.start(3);
    // A snapshot is taken only once a second peer has offered one as high, so the liar waits for that.
    if as_snapshot {
        world.start(1);
    }

    world.start_empty(4, genesis);
    world.run(10);
    assert_eq!(world.head(4), forged, "the control: it convinces one that knows of no replacement");

    world.start_empty(4, lineage);
    world.run(10);
    assert_ne!(world.head(4), forged);
    for id in 1..=2 {
        world.kill(id);
        world.start(id);
    }
    world.run(60);
    assert_eq!(world.head(4), truth, "the liar must not keep it from the honest servers");
}

#[test]
fn retired_keys_cannot_give_an_empty_server_a_forged_log() {
    assert_forgery_fails(false);
}

#[test]
fn retired_keys_cannot_give_an_empty_server_a_forged_snapshot() {
    assert_forgery_fails(true);
}
