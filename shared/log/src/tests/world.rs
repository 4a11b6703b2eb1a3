//! A cluster in memory, with a seeded network, a virtual clock and real files.
//!
//! After every event it checks that no height has two items, that every commit proves its item,
//! and that no server has signed two things for one step, even across a crash.

use std::collections::BTreeMap;
use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_protocol::Digest;
use blindwall_protocol::commit::Validators;
use ed25519_dalek::SigningKey;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use super::app::App;
use crate::faults::equivocate;
use crate::wire::Message;
use crate::{Config, Error, Item, Log};

/// A sender, a receiver and a message.
type Letter = (u8, u8, Arc<[u8]>);
/// Decides what becomes of a message from one server to another.
type Tamper = Box<dyn FnMut(u8, u8, Arc<[u8]>) -> Option<Arc<[u8]>>>;

pub struct World {
    pub rng: ChaCha8Rng,
    pub clock: Duration,
    /// The chance that a message is lost.
    pub loss: f64,
    /// A message takes up to this long, so that messages overtake each other.
    pub delay: Duration,
    /// With a rate in bytes a second, each link also carries one message at a time.
    pub rate: Option<f64>,
    pub tamper: Tamper,
    pub body_bytes: usize,
    /// How many messages have been sent.
    pub sent: usize,
    /// The item of each height, and the round that first decided it.
    pub chosen: BTreeMap<u64, (Item, u32)>,
    /// The highest round in which anything was signed.
    pub top_round: u32,
    epoch: Instant,
    root: TempDir,
    configs: Vec<Config>,
    logs: Vec<Option<Log<App>>>,
    in_flight: BTreeMap<(Duration, usize), Letter>,
    busy_until: BTreeMap<(u8, u8), Duration>,
    signed: BTreeMap<(u8, u64, u32, u8), [u8; 64]>,
    /// The height up to which a faulty server's signatures may conflict.
    excused: BTreeMap<u8, u64>,
    /// The server that dies during its next write, of which only a part reaches the disk.
    pub doomed: Option<u8>,
}

pub fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

impl World {
    pub fn new(servers: u8, seed: u64) -> Self {
        println!("{servers} servers, seed {seed}");
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let keys: Vec<_> = (0..servers).map(|_| SigningKey::from_bytes(&rng.random())).collect();
        let public = keys.iter().map(SigningKey::verifying_key).collect();
        let validators = Validators { cluster: Digest(rng.random()), keys: public };
        let config = |(me, key)| Config { validators: validators.clone(), me, key };
        let mut world = Self {
            rng,
            clock: Duration::ZERO,
            loss: 0.0,
            delay: ms(1),
            rate: None,
            tamper: Box::new(|_, _, message| Some(message)),
            body_bytes: 200,
            sent: 0,
            chosen: BTreeMap::new(),
            top_round: 0,
            epoch: Instant::now(),
            root: TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap(),
            configs: (1..).zip(keys).map(config).collect(),
            logs: (0..servers).map(|_| None).collect(),
            in_flight: BTreeMap::new(),
            busy_until: BTreeMap::new(),
            signed: BTreeMap::new(),
            excused: BTreeMap::new(),
            doomed: None,
        };
        world.ids().for_each(|id| world.start(id));
        world.run(ms(10));
        world
    }

    pub fn ids(&self) -> RangeInclusive<u8> {
        1..=self.logs.len() as u8
    }

    pub fn running(&self) -> Vec<u8> {
        self.ids().filter(|id| self.logs[usize::from(id - 1)].is_some()).collect()
    }

    pub fn config(&self, id: u8) -> Config {
        self.configs[usize::from(id - 1)].clone()
    }

    pub fn file(&self, id: u8, name: &str) -> PathBuf {
        self.root.path().join(id.to_string()).join(name)
    }

    pub fn size(&self, id: u8, name: &str) -> u64 {
        fs::metadata(self.file(id, name)).unwrap().len()
    }

    pub fn log(&mut self, id: u8) -> &mut Log<App> {
        self.logs[usize::from(id - 1)].as_mut().expect("the server runs")
    }

    pub fn app(&mut self, id: u8) -> &mut App {
        self.log(id).app()
    }

    pub fn open(&self, id: u8, config: Config) -> Result<Log<App>, Error> {
        Log::open(&self.file(id, ""), config, App::default(), self.epoch + self.clock)
    }

    pub fn start(&mut self, id: u8) {
        self.logs[usize::from(id - 1)] = Some(self.open(id, self.config(id)).unwrap());
        self.event(id, Log::tick);
        for peer in self.running().into_iter().filter(|peer| *peer != id) {
            self.event(id, |log, now| log.link(peer, true, now));
            self.event(peer, |log, now| log.link(id, true, now));
        }
    }

    pub fn kill(&mut self, id: u8) {
        self.logs[usize::from(id - 1)] = None;
        self.ids().for_each(|peer| self.event(peer, |log, now| log.link(id, false, now)));
    }

    /// Kills the server and deletes its files. It cannot know its votes at the next height.
    pub fn wipe(&mut self, id: u8) {
        self.kill(id);
        self.excused.insert(id, self.chosen.len() as u64 + 1);
        fs::remove_dir_all(self.file(id, "")).unwrap();
    }

    /// Makes a server tell half of its peers the opposite of what it tells the rest.
    pub fn equivocators(&mut self, ids: &[u8]) {
        let liars: Vec<_> = ids.iter().map(|id| self.config(*id)).collect();
        self.tamper = Box::new(move |from, to, message| {
            let liar = liars.iter().find(|liar| liar.me == from && to % 2 == 0);
            Some(liar.and_then(|liar| equivocate(liar, &message)).map_or(message, Arc::from))
        });
        self.excused.extend(ids.iter().map(|id| (*id, u64::MAX)));
    }

    /// Loses every message for which `lost` holds, while the links stay up.
    pub fn lose(&mut self, lost: impl Fn(u8, u8, &Message) -> bool + 'static) {
        self.tamper = Box::new(move |from, to, message| {
            (!lost(from, to, &Message::decode(&message)?)).then_some(message)
        });
    }

    pub fn heal(&mut self) {
        self.lose(|_, _, _| false);
    }

    pub fn prune(&mut self, id: u8, height: u64) {
        let snapshot = self.app(id).snapshot(height);
        self.log(id).prune(height, &snapshot).unwrap();
    }

    pub fn give(&mut self, job: u64, ids: impl IntoIterator<Item = u8>) {
        for id in ids {
            self.event(id, |log, now| {
                log.app().work.insert(job);
                log.tick(now)
            });
        }
    }

    /// Gives all servers a job, and returns how long those in `ids` took to decide it.
    pub fn decide(&mut self, job: u64, ids: &[u8]) -> Duration {
        self.give(job, self.ids());
        self.await_job(job, ids)
    }

    pub fn await_job(&mut self, job: u64, ids: &[u8]) -> Duration {
        let start = self.clock;
        while !ids.iter().all(|id| self.app(*id).done.contains(&job)) {
            assert!(self.step(start + ms(900_000)), "job {job} is stuck: {}", self.describe());
        }
        self.clock - start
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.clock + time;
        while self.step(end) {}
        self.clock = end;
    }

    /// Runs until no message is in flight and no server has a deadline.
    pub fn await_silence(&mut self) {
        let end = self.clock + ms(900_000);
        while self.step(end) {}
        let silent = self.next_deadline().is_none() && self.in_flight.is_empty();
        assert!(silent, "never fell silent: {}", self.describe());
    }

    pub fn inject(&mut self, from: u8, to: u8, message: &[u8]) {
        self.event(to, |log, now| log.receive(from, message, now));
    }

    pub fn event(&mut self, id: u8, act: impl FnOnce(&mut Log<App>, Instant) -> Result<(), Error>) {
        let files = ["entries", "journal"].map(|name| self.file(id, name));
        let Some(log) = &mut self.logs[usize::from(id - 1)] else { return };
        let before = (self.doomed == Some(id)).then(|| files.each_ref().map(read));
        let now = self.epoch + self.clock;
        (log.app().clock, log.app().body_bytes) = (self.clock, self.body_bytes);
        act(log, now).unwrap();
        assert!(log.deadline().is_none_or(|due| due > now), "server {id} would spin");

        if before.is_some_and(|before| self.tear(&files, before)) {
            self.doomed = None;
            return self.kill(id);
        }
        for (commit, item) in std::mem::take(&mut self.app(id).decided) {
            assert!(commit.proves(&self.configs[0].validators, &item.id().unwrap().0));
            let first = self.chosen.entry(commit.height).or_insert((item.clone(), commit.round));
            assert!(first.0 == item, "fork at height {}", commit.height);
        }
        for (to, message) in std::mem::take(&mut self.app(id).sent) {
            self.witness(id, &message);
            self.post(id, to, message);
        }
    }

    /// Undoes an event from a random point in its first write, if it wrote anything.
    fn tear(&mut self, files: &[PathBuf; 2], mut contents: [Vec<u8>; 2]) -> bool {
        let Some(first) = (0..2).find(|i| read(&files[*i]) != contents[*i]) else { return false };
        let after = read(&files[first]);
        if after.starts_with(&contents[first]) {
            let end = self.rng.random_range(contents[first].len()..=after.len());
            contents[first] = after[..end].to_vec();
        }
        files.iter().zip(contents).for_each(|(file, bytes)| fs::write(file, bytes).unwrap());
        true
    }

    fn witness(&mut self, id: u8, message: &[u8]) {
        let signatures = match Message::decode(message).expect("servers send sound messages") {
            Message::Proposal(it, _) => vec![(it.claim.height, it.claim.round, 2, it.signature)],
            Message::Votes(votes) => (votes.iter().filter(|it| it.claim.voter.0 == id))
                .map(|it| (it.claim.height, it.claim.round, it.claim.kind as u8, it.signature))
                .collect(),
            _ => Vec::new(),
        };
        for (height, round, kind, signature) in signatures {
            self.top_round = self.top_round.max(round);
            let first = self.signed.entry((id, height, round, kind)).or_insert(signature);
            let honest = *first == signature || self.excused.get(&id) >= Some(&height);
            assert!(honest, "server {id} signed twice at {height}/{round}/{kind}");
        }
    }

    fn post(&mut self, from: u8, to: u8, message: Arc<[u8]>) {
        self.sent += 1;
        let Some(message) = (self.tamper)(from, to, message) else { return };
        if self.rng.random_bool(self.loss) {
            return;
        }
        let mut leaves = self.clock;
        if let Some(rate) = self.rate {
            let busy = self.busy_until.entry((from, to)).or_default();
            leaves = leaves.max(*busy) + Duration::from_secs_f64(message.len() as f64 / rate);
            *busy = leaves;
        }
        let arrives = leaves + self.delay.mul_f64(self.rng.random());
        self.in_flight.insert((arrives, self.sent), (from, to, message));
    }

    fn describe(&mut self) -> String {
        let running = self.running();
        let line = |id| {
            let place = self.signed.keys().rfind(|(signer, ..)| *signer == id).copied();
            let app = self.app(id);
            format!("\n{id}: decided {}, signed {place:?}, work {:?}", app.done.len(), app.work)
        };
        running.into_iter().map(line).collect()
    }

    fn next_deadline(&self) -> Option<(Duration, u8)> {
        let logs = self.logs.iter().zip(1..);
        logs.filter_map(|(log, id)| Some((log.as_ref()?.deadline()? - self.epoch, id))).min()
    }

    /// Performs the next event, unless it comes after `end`.
    fn step(&mut self, end: Duration) -> bool {
        let timer = self.next_deadline().filter(|(due, _)| *due <= end);
        let limit = timer.map_or(end, |(due, _)| due);
        if let Some(message) = self.in_flight.first_entry().filter(|next| next.key().0 <= limit) {
            let ((arrives, _), (from, to, message)) = message.remove_entry();
            self.clock = arrives;
            self.inject(from, to, &message);
        } else if let Some((due, id)) = timer {
            self.clock = due;
            self.event(id, Log::tick);
        } else {
            return false;
        }
        true
    }
}

fn read(path: impl AsRef<Path>) -> Vec<u8> {
    fs::read(path).unwrap()
}
