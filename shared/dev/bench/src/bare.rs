//! The bare queue: the gateway's rules, and a loop that accepts each packet in turn.

use std::path::Path;

use blindwall_gateway::BaselineRules;
use nfq_updated::{Queue, Verdict};

/// Installs the rules on this thread's host, and serves them from a thread that lasts the run.
pub fn start(config: &Path) -> anyhow::Result<()> {
    let rules = BaselineRules::install(config)?;
    let mut queue = Queue::open()?;
    // The same room as the gateway asks for, so that a burst is no harder on the baseline.
    socket2::SockRef::from(&queue).set_recv_buffer_size(rules.queue_length() * 512)?;
    for number in rules.queues() {
        queue.bind(number)?;
        queue.set_copy_range(number, 40)?;
        queue.set_recv_gso(number, true)?;
        queue.set_queue_max_len(number, rules.queue_length() as u32)?;
    }
    std::thread::spawn(move || accept_all(queue, &rules).expect("the bare queue failed"));
    Ok(())
}

fn accept_all(mut queue: Queue, rules: &BaselineRules) -> std::io::Result<()> {
    loop {
        let mut packet = queue.recv()?;
        packet.set_nfmark(rules.cleared(packet.get_nfmark()));
        packet.set_verdict(Verdict::Accept);
        queue.verdict(packet)?;
    }
}
