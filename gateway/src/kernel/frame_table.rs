//! The table `bridge blindwall`, which only counts frames. It ends when it is dropped.

use std::io;

use super::expressions::{Queueing, counter_name};
use super::libnftnl::Batch;
use super::nftables::{Nftables, OWNED};
use crate::ruleset::{Counter, Encapsulation, Rule, frame_rules};

const CHAIN: &str = "forward";

/// After the usual filters, so that what they drop is not counted.
const PRIORITY: i32 = 200;

pub struct FrameTable {
    nftables: Nftables,
    written: Vec<Rule>,
}

impl FrameTable {
    pub fn open() -> io::Result<Self> {
        let mut batch = Batch::new(libc::NFPROTO_BRIDGE);
        batch.replace_table(OWNED);
        batch.chain(CHAIN, Some((libc::NF_BR_FORWARD, PRIORITY)));
        for kind in Encapsulation::ALL {
            batch.counter(counter_name(Counter::Frames(kind)));
        }
        let nftables = Nftables::open()?;
        nftables.commit(batch)?;
        Ok(Self { nftables, written: Vec::new() })
    }

    /// Counts the frames of these kinds that come in by these ports, and no others.
    pub fn watch(&mut self, ports: &[String], kinds: &[Encapsulation]) -> io::Result<()> {
        let rules = frame_rules(ports, kinds);
        if rules != self.written {
            let mut batch = Batch::new(libc::NFPROTO_BRIDGE);
            batch.empty_chains();
            rules.iter().for_each(|rule| batch.rule(CHAIN, rule, Queueing::Native));
            self.nftables.commit(batch)?;
            self.written = rules;
        }
        Ok(())
    }

    pub fn count(&self, kind: Encapsulation) -> io::Result<u64> {
        self.nftables.count(libc::NFPROTO_BRIDGE, Counter::Frames(kind))
    }
}
