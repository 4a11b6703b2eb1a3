//! The benchmarks' baseline: the gateway's rules, and a loop that accepts each packet in turn.
//!
//! It prints `ready` once packets pass, and runs until it is killed.

use std::path::PathBuf;

use blindwall_gateway::BareRules;
use clap::Parser;
use nfq_updated::{Queue, Verdict};

#[derive(Parser)]
struct Arguments {
    /// A gateway's configuration file
    #[arg(long)]
    config: PathBuf,
}

fn main() -> anyhow::Result<()> {
    let rules = BareRules::install(&Arguments::parse().config)?;
    let mut queue = Queue::open()?;
    // The same room as the gateway asks for, so that a burst is no harder on the baseline.
    socket2::SockRef::from(&queue).set_recv_buffer_size(rules.queue_length() * 512)?;
    for number in rules.queues() {
        queue.bind(number)?;
        queue.set_copy_range(number, 40)?;
        queue.set_recv_gso(number, true)?;
        queue.set_queue_max_len(number, rules.queue_length() as u32)?;
    }
    println!("ready");
    loop {
        let mut packet = queue.recv()?;
        packet.set_nfmark(rules.cleared(packet.get_nfmark()));
        packet.set_verdict(Verdict::Accept);
        queue.verdict(packet)?;
    }
}
