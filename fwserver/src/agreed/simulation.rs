//! Four real logs with the real state machine, on a virtual clock and a network in memory.
//!
//! The log's own simulation tries crashes, delays and forged votes on a toy application. This one
//! tries what needs real updates: leaders that cheat, and servers that return with old disks.

mod seats;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use blindwall_log::{Application, Config, Item, Log};
use blindwall_mpc::Party;
use blindwall_protocol::charter::Charter;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::commit::{Commit, Validators};
use blindwall_protocol::head::Head;
use blindwall_protocol::lineage::Lineage;
use blindwall_protocol::update::{Command, Order, Update};
use blindwall_protocol::{Format, VaultName, Version};
use tempfile::TempDir;
use tokio::sync::watch;

use super::agenda::Circumstances;
use super::{Decisions, Outside, Replica};
use crate::state::State;
use crate::state::samples::{self, deal, identity, patch, timer};

const TICK: Duration = Duration::from_millis(20);

/// A replica that can be made to propose an item of our choice whenever it leads, and to vote for any.
struct Server {
    replica: Replica,
    cheat: Option<Item>,
    cheats_proposed: usize,
}

impl Application for Server {
    fn has_work(&mut self) -> bool {
        self.cheat.is_some() || self.replica.has_work()
    }

    fn propose(&mut self, height: u64) -> Option<Item> {
        self.cheats_proposed += usize::from(self.cheat.is_some());
        self.cheat.clone().or_else(|| self.replica.propose(height))
    }

    fn validate(&mut self, height: u64, item: &Item) -> bool {
        self.cheat.is_some() || self.replica.validate(height, item)
    }

    fn following(&mut self, items: &[&Item]) -> usize {
        self.replica.following(items)
    }

    fn decide(&mut self, item: &Item, commit: &Commit) {
        self.replica.decide(item, commit);
    }

    fn restore(&mut self, height: u64, snapshot: &[u8]) -> bool {
        self.replica.restore(height, snapshot)
    }

    fn validators(&self) -> Option<Validators> {
        self.replica.validators()
    }

    fn may_change_validators(&self, item: &Item) -> bool {
        self.replica.may_change_validators(item)
    }

    fn send(&mut self, to: u8, message: Arc<[u8]>) {
        self.replica.send(to, message);
    }
}

/// Messages in flight, each after its sender and its receiver.
type Network = Arc<Mutex<VecDeque<(u8, u8, Vec<u8>)>>>;

/// The lineage that a machine has heard of.
type Heard = Arc<Mutex<Arc<Lineage>>>;

/// One server's way onto the network, and to the rest of its machine.
struct Wire(u8, Network, Heard);

impl Outside for Wire {
    fn send(&self, to: Party, message: Vec<u8>) {
        self.1.lock().unwrap().push_back((self.0, to.id(), message));
    }

    fn ratify(&self, lineage: &Lineage) {
        let mut heard = self.2.lock().unwrap();
        if let Ok(longer) = heard.following(lineage.amendments()) {
            *heard = longer.into();
        }
    }
}

struct World {
    cluster: Arc<Cluster>,
    folder: TempDir,
    logs: [Option<Log<Server>>; 4],
    /// The name from which each server's key is derived.
    keys: [String; 4],
    heard: [Heard; 4],
    network: Network,
    epoch: Instant,
    /// Since the epoch, which the servers also take for the start of Unix time.
    clock: Duration,
}

impl World {
    fn new(format: Format) -> Self {
        let cluster = Arc::new(samples::cluster(format));
        let genesis = Arc::new(Lineage::genesis(&cluster.description));
        let mut world = Self {
            cluster,
            keys: [1, 2, 3, 4].map(|id| format!("server-{id}")),
            heard: std::array::from_fn(|_| Mutex::new(genesis.clone()).into()),
            folder: TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap(),
            logs: Default::default(),
            network: Network::default(),
            epoch: Instant::now(),
            clock: Duration::ZERO,
        };
        (1..=4).for_each(|id| world.start(id));
        world
    }

    fn start(&mut self, id: u8) {
        let identity = Arc::new(identity(&self.keys[usize::from(id - 1)]));
        let config = Config {
            validators: Charter::genesis(&self.cluster.description).validators(self.cluster.id()),
            me: id,
            key: identity.signing_key().clone(),
        };
        let send = Wire(id, self.network.clone(), self.heard[usize::from(id - 1)].clone());
        let decisions = watch::Sender::new(Decisions::new(State::genesis(&self.cluster)));
        let now = self.epoch + self.clock;
        let replica = Replica::new(
            self.cluster.clone(),
            identity,
            Party::new(id).unwrap(),
            decisions,
            send,
            now,
        );
        let server = Server { replica, cheat: None, cheats_proposed: 0 };
        let log = Log::open(&self.folder.path().join(id.to_string()), config, server, now);
        self.logs[usize::from(id - 1)] = Some(log.unwrap());
        for peer in self.running().into_iter().filter(|&peer| peer != id) {
            self.event(id, |log, now| log.link(peer, true, now));
            self.event(peer, |log, now| log.link(id, true, now));
        }
    }

    fn kill(&mut self, id: u8) {
        self.logs[usize::from(id - 1)] = None;
        self.network.lock().unwrap().retain(|&(from, to, _)| from != id && to != id);
        (1..=4).for_each(|peer| self.event(peer, |log, now| log.link(id, false, now)));
    }

    /// Stops every server, empties the first three and starts only them.
    fn empty_three(&mut self) {
        (1..=4).for_each(|id| self.kill(id));
        for id in 1..=3 {
            std::fs::remove_dir_all(self.folder.path().join(id.to_string())).unwrap();
            self.start(id);
        }
    }

    fn running(&self) -> Vec<u8> {
        (1..=4).filter(|id| self.logs[usize::from(id - 1)].is_some()).collect()
    }

    fn server(&mut self, id: u8) -> &mut Server {
        self.logs[usize::from(id - 1)].as_mut().unwrap().app()
    }

    fn head(&mut self, id: u8) -> Head {
        Head::clone(&self.server(id).replica.state().main().head)
    }

    /// Any error, which would stop a real server, fails the test.
    fn event(
        &mut self,
        id: u8,
        act: impl FnOnce(&mut Log<Server>, Instant) -> Result<(), blindwall_log::Error>,
    ) {
        let Some(log) = &mut self.logs[usize::from(id - 1)] else { return };
        let now = self.epoch + self.clock;
        let replica = &mut log.app().replica;
        let applied = [(VaultName::MAIN, replica.state().main().head.version)].into();
        replica.agenda.circumstances =
            Circumstances { now, unix_millis: self.clock.as_millis() as u64, applied };
        let heard = self.heard[usize::from(id - 1)].lock().unwrap().clone();
        if let Some(next) = replica.heed(heard) {
            log.hear_commit(&next.commit, next.item());
        }
        act(log, now).unwrap();
    }

    fn run(&mut self, seconds: u64) {
        let end = self.clock + Duration::from_secs(seconds);
        while self.clock < end {
            self.clock += TICK;
            (1..=4).for_each(|id| self.event(id, Log::tick));
            let in_flight = std::mem::take(&mut *self.network.lock().unwrap());
            for (from, to, bytes) in in_flight {
                self.event(to, |log, now| log.receive(from, &bytes, now));
            }
        }
    }

    /// An order on server 1's head, in the name of admin-1, with the key of `signer`.
    fn sign(&mut self, signer: &str, command: Command) -> Update {
        let head = self.head(1);
        let order = Order::new(&head, Version::GENESIS, command);
        order.sign(self.cluster.id(), &head, "admin-1".parse().unwrap(), &identity(signer))
    }

    /// Has the admin order something of every running server, and requires that 1 to 3 decide it.
    #[track_caller]
    fn order(&mut self, command: Command) -> Update {
        let update = Arc::new(self.sign("admin-1", command));
        for id in self.running() {
            self.server(id).replica.agenda.offer(Arc::downgrade(&update));
        }
        self.run(5);
        (1..=3).for_each(|id| assert_eq!(self.head(id).update, update.digest(), "server {id}"));
        Update::clone(&update)
    }

    /// Has server 4 propose an update whenever it leads, and requires that no other takes it.
    /// Its summary is the state that the update would make if `genuine` stood in for it.
    #[track_caller]
    fn assert_cheat_fails(&mut self, update: &Update, genuine: &Update) {
        let before = self.head(1);
        let state: State = self.server(1).replica.state().clone();
        let next = state.next(&self.cluster, genuine, update.digest()).unwrap();
        let cheater = self.server(4);
        cheater.cheat =
            Some(Item { summary: next.summary(update.digest()), body: update.body().unwrap() });
        cheater.cheats_proposed = 0;
        self.run(30);
        assert!(self.server(4).cheats_proposed > 0, "server 4 never led");
        (1..=3).for_each(|id| assert_eq!(self.head(id), before, "server {id}"));
        self.server(4).cheat = None;
    }
}

fn dealing(id: u8) -> Command {
    dealing_in(Format::Second, id)
}

fn dealing_in(format: Format, id: u8) -> Command {
    samples::dealing(deal(format, id, &["admin-1"]))
}

/// A world at a version whose next one server 4 is the first to lead, with a timer due at 1,000 s.
fn world_with_a_timer() -> (World, Update) {
    let mut world = World::new(Format::Second);
    world.order(dealing(1));
    world.order(patch(vec![timer(1_000_000)]));
    let last = world.order(patch(vec![]));
    (world, last)
}

#[test]
fn a_leader_cannot_pass_a_forged_update() {
    let (mut world, _) = world_with_a_timer();
    let genuine = world.sign("admin-1", patch(vec![]));
    let forged = world.sign("server-4", patch(vec![]));
    world.assert_cheat_fails(&forged, &genuine);
    world.order(patch(vec![]));
}

#[test]
fn a_leader_cannot_pass_an_update_twice() {
    let (mut world, last) = world_with_a_timer();
    let genuine = world.sign("admin-1", patch(vec![]));
    world.assert_cheat_fails(&last, &genuine);
    world.order(patch(vec![]));
}

#[test]
fn a_leader_cannot_end_a_timed_rule_early() {
    let (mut world, _) = world_with_a_timer();
    let lapse = Update::Lapse {
        format: Format::Second,
        vault: VaultName::MAIN,
        through: timer(1_000_000).id,
    };
    world.assert_cheat_fails(&lapse, &lapse);

    world.clock = Duration::from_secs(1000);
    world.run(60);
    assert_eq!(world.head(1).update, lapse.digest(), "the same update passes once it is due");
}

#[test]
fn a_leader_cannot_replay_an_order_from_before_the_servers_were_emptied() {
    let (mut world, _) = world_with_a_timer();
    let old = world.order(dealing(2));
    world.empty_three();
    std::fs::remove_dir_all(world.folder.path().join("4")).unwrap();
    world.start(4);
    world.order(dealing(3));
    world.order(patch(vec![]));
    world.order(patch(vec![]));
    let genuine = world.sign("admin-1", dealing(2));
    world.assert_cheat_fails(&old, &genuine);
}

#[test]
fn a_server_with_an_old_disk_neither_stops_the_others_nor_leads_them_astray() {
    // Format 1 cannot tell an old deal from a new one, but it can tell an old patch.
    for (format, second) in [
        (Format::First, patch(vec![])),
        (Format::Second, patch(vec![])),
        (Format::Second, dealing(2)),
    ] {
        let mut world = World::new(format);
        world.order(dealing_in(format, 1));
        world.order(second);
        world.order(patch(vec![]));
        world.empty_three();
        world.order(dealing_in(format, 3));

        let restored = world.head(1);
        world.start(4);
        world.run(30);
        assert_eq!(world.head(4).version, Version(3));
        for id in 1..=3 {
            world.kill(id);
            world.start(id);
            assert_eq!(world.head(id), restored, "server {id} stored something");
        }
        (0..4).for_each(|_| drop(world.order(patch(vec![]))));
        assert_eq!(world.head(4).version, Version(3), "it stored none of the new history");
    }
}

#[test]
fn a_server_whose_disk_is_only_behind_catches_up() {
    let mut world = World::new(Format::Second);
    world.order(dealing(1));
    world.kill(4);
    world.order(patch(vec![]));
    world.order(dealing(2));
    world.start(4);
    world.run(5);
    assert_eq!(world.head(4), world.head(1));
}
