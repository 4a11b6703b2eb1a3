//! Serves one queue: reads packets, runs the lookups that they need, and writes their fates.
//!
//! All of that is one task, so a cached verdict or a lone lookup never changes thread.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_client::Verdicts;
use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;
use tokio::time::{MissedTickBehavior, interval, sleep_until};

use crate::config::Config;
use crate::dispatch::{Context, Dispatcher, Lookup, Ruling, Settled};
use crate::gateway::Gateway;
use crate::kernel::queue::Queue;
use crate::metrics::RULINGS;

/// A lookup leaves at once while fewer than this many are in flight. A batch costs the servers much
/// more than an address does, so under load peers gather until one returns...
const EAGER_LOOKUPS: usize = 2;
/// ...or for this long, so that a slow lookup delays no other.
const GATHER: Duration = Duration::from_millis(4);

const TICK: Duration = Duration::from_millis(250);

struct Worker<'a> {
    gateway: &'a Gateway,
    config: Arc<Config>,
    dispatcher: Dispatcher,
    /// The packets that this queue has added to the depth gauge.
    depth: i64,
    /// The second in which blocked peers were last logged, and how many were.
    logged: (Instant, u32),
}

/// Serves the gateway's queue number `index`, until the gateway stops.
pub async fn run(gateway: &Gateway, index: usize, mut queue: Queue) -> io::Result<()> {
    let arrivals = queue.watch()?;
    let mut settings = gateway.settings.subscribe();
    let (config, dispatcher) = (gateway.config(), Dispatcher::default());
    let mut worker = Worker { gateway, config, dispatcher, depth: 0, logged: (Instant::now(), 0) };
    let mut lookups = FuturesUnordered::new();
    let mut tick = interval(TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut stopping = gateway.stopping.subscribe();
    let mut stopping = std::pin::pin!(stopping.wait_for(|&stopping| stopping));

    loop {
        let due = worker.dispatcher.gathering_since().map(|since| (since + GATHER).into());
        let mut backlog = false;
        tokio::select! {
            ready = arrivals.readable() => {
                backlog = queue.read()?;
                if !backlog {
                    ready?.clear_ready();
                }
                worker.turn(|dispatcher, context| {
                    queue.packets().for_each(|packet| dispatcher.arrived(packet, context));
                });
            }
            Some((lookup, verdicts)) = lookups.next() => {
                worker.turn(|dispatcher, context| dispatcher.answered(lookup, verdicts, context));
            }
            Some(()) = OptionFuture::from(due.map(sleep_until)) => {}
            _ = tick.tick() => {
                gateway.worker_pulses[index].beat();
                gateway.metrics.queue_losses.inc_by(queue.take_overflows()?.into());
            }
            _ = settings.changed() => {
                worker.config = gateway.config();
                queue.adjust(worker.config.queue_length, worker.config.fails_open())?;
            }
            _ = &mut stopping => {
                worker.turn(Dispatcher::give_up);
                return worker.deliver(&mut queue);
            }
        }
        worker.deliver(&mut queue)?;

        let since = worker.dispatcher.gathering_since();
        if since.is_some_and(|since| lookups.len() < EAGER_LOOKUPS || since.elapsed() >= GATHER) {
            let timeout = worker.config.lookup_timeout;
            lookups.extend(worker.dispatcher.take_lookup().map(|next| ask(gateway, next, timeout)));
        }
        if backlog {
            // The links to the servers share this thread.
            tokio::task::yield_now().await;
        }
    }
}

async fn ask(gateway: &Gateway, lookup: Lookup, timeout: Duration) -> (Lookup, Option<Verdicts>) {
    let verdicts = gateway.client.lookup(&lookup.peers, lookup.since + timeout).await;
    (lookup, verdicts.inspect_err(|error| tracing::debug!(%error, "a lookup failed")).ok())
}

impl Worker<'_> {
    fn turn(&mut self, action: impl FnOnce(&mut Dispatcher, &mut Context)) {
        let now = Instant::now();
        let in_contact = self.gateway.in_contact(now);
        self.gateway.with_cache(|cache| {
            let config = &cache.config();
            action(&mut self.dispatcher, &mut Context { config, cache, in_contact, now });
        });
    }

    /// Hands the settled packets back to the kernel, and accounts for them.
    fn deliver(&mut self, queue: &mut Queue) -> io::Result<()> {
        let mut settled = std::mem::take(&mut self.dispatcher.settled);
        let mut counts = [0; RULINGS.len()];
        settled.iter().for_each(|packet| counts[packet.ruling as usize] += 1);

        let metrics = &self.gateway.metrics;
        for (counter, count) in metrics.packets.iter().zip(counts).filter(|&(_, count)| count > 0) {
            counter.inc_by(count);
        }
        metrics.cache_hits.inc_by(std::mem::take(&mut self.dispatcher.hits));
        metrics.cache_misses.inc_by(std::mem::take(&mut self.dispatcher.misses));
        let depth = self.dispatcher.waiting_packets() as i64;
        metrics.queue_depth.add(depth - std::mem::replace(&mut self.depth, depth));

        queue.settle(settled.iter().map(|packet| (packet.id, packet.fate)))?;
        if self.config.log_blocked > 0 {
            settled.iter().for_each(|packet| self.log(packet));
        }
        settled.clear();
        self.dispatcher.settled = settled;
        Ok(())
    }

    fn log(&mut self, packet: &Settled) {
        let (Ruling::Blocked | Ruling::WouldBlock, Some(peer)) = (packet.ruling, packet.peer)
        else {
            return;
        };
        if self.logged.0.elapsed() >= Duration::from_secs(1) {
            self.logged = (Instant::now(), 0);
        }
        if self.logged.1 < self.config.log_blocked {
            self.logged.1 += 1;
            tracing::info!(%peer, "{}", RULINGS[packet.ruling as usize]);
        }
    }
}
