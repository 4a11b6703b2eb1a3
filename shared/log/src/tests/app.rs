//! The simulation's application: it agrees on numbered jobs, each at most once.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use blindwall_protocol::commit::Commit;

use crate::wire::to_bytes;
use crate::{Application, Item};

#[derive(Default)]
pub struct App {
    pub work: BTreeSet<u64>,
    /// The job of each height.
    pub done: Vec<u64>,
    pub clock: Duration,
    /// Until this time on its clock, it refuses every item.
    pub refuses_until: Duration,
    /// Whether it proposes items that nobody accepts.
    pub forges: bool,
    pub body_bytes: usize,
    pub restores: usize,
    pub decided: Vec<(Commit, Item)>,
    pub sent: Vec<(u8, Arc<[u8]>)>,
}

impl App {
    pub fn snapshot(&self, height: u64) -> Vec<u8> {
        let jobs = &self.done[..height as usize];
        to_bytes(&(jobs, seal(jobs)))
    }
}

impl Application for App {
    fn has_work(&mut self) -> bool {
        self.work.retain(|job| !self.done.contains(job));
        !self.work.is_empty()
    }

    fn propose(&mut self, height: u64) -> Option<Item> {
        assert_eq!(height, self.done.len() as u64 + 1);
        let job = self.work.first()?;
        let summary = if self.forges { b"forged".to_vec() } else { to_bytes(job) };
        Some(Item { summary, body: vec![*job as u8; self.body_bytes] })
    }

    fn validate(&mut self, height: u64, item: &Item) -> bool {
        assert_eq!(height, self.done.len() as u64 + 1);
        let new = borsh::from_slice(&item.summary).is_ok_and(|job| !self.done.contains(&job));
        new && self.clock >= self.refuses_until
    }

    fn following(&mut self, items: &[&Item]) -> usize {
        let mut done = self.done.clone();
        let mut follows = |item: &Item| match borsh::from_slice(&item.summary) {
            Ok(job) if !done.contains(&job) => {
                done.push(job);
                true
            }
            _ => false,
        };
        items.iter().take_while(|item| follows(item)).count()
    }

    fn decide(&mut self, item: &Item, commit: &Commit) {
        assert_eq!(commit.height, self.done.len() as u64 + 1, "heights come once, in order");
        let job = borsh::from_slice(&item.summary).expect("a forged item was decided");
        assert!(!self.done.contains(&job), "job {job} was decided twice");
        self.done.push(job);
        self.decided.push((commit.clone(), item.clone()));
    }

    fn restore(&mut self, height: u64, snapshot: &[u8]) -> bool {
        let Ok((jobs, mark)) = borsh::from_slice::<(Vec<u64>, [u8; 32])>(snapshot) else {
            return false;
        };
        let genuine = mark == seal(&jobs) && jobs.len() as u64 == height;
        if genuine {
            assert!(jobs.len() > self.done.len(), "a snapshot must lead forward");
            self.done = jobs;
            self.restores += 1;
        }
        genuine
    }

    fn send(&mut self, to: u8, message: Arc<[u8]>) {
        self.sent.push((to, message));
    }
}

/// Stands for the proof in a real snapshot: the simulation's liars do not compute it.
fn seal(jobs: &[u64]) -> [u8; 32] {
    blake3::hash(&to_bytes(&jobs)).into()
}
