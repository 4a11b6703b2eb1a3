//! Serves one queue: reads packets, runs the lookups that they need, and writes their fates.
//!
//! All of that is one task, so a cached verdict or a lone lookup never changes thread.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem};

use blindwall_client::Verdicts;
use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;
use tokio::time::{MissedTickBehavior, interval, sleep_until};

use crate::config::Config;
use crate::cut_off::CutOff;
use crate::dispatch::{Context, Dispatcher, Lookup, Ruling, Settled};
use crate::gateway::Gateway;
use crate::kernel::queue::Queue;
use crate::metrics::RULINGS;
use crate::vaults::{Names, VaultSet};

const TICK: Duration = Duration::from_millis(250);

struct Worker<'a> {
    gateway: &'a Gateway,
    config: Arc<Config>,
    dispatcher: Dispatcher,
    /// The packets that this queue has added to the depth gauge.
    depth: i64,
    /// The second in which blocked peers were last logged, and how many were.
    logged: (Instant, u32),
    cut_off: CutOff,
}

/// Serves the gateway's queue number `index`, until the gateway stops.
pub async fn run(gateway: &Gateway, index: usize, mut queue: Queue) -> io::Result<()> {
    let arrivals = queue.watch()?;
    let mut settings = gateway.settings.subscribe();
    let mut worker = Worker {
        gateway,
        config: gateway.config(),
        dispatcher: Dispatcher::default(),
        depth: 0,
        logged: (Instant::now(), 0),
        cut_off: CutOff::default(),
    };
    let mut lookups = FuturesUnordered::new();
    let mut tick = interval(TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut stopping = gateway.stopping.subscribe();
    let mut stopping = std::pin::pin!(stopping.wait_for(|&stopping| stopping));

    loop {
        let due = worker.dispatcher.lookups.due().map(Into::into);
        let mut backlog = false;
        tokio::select! {
            ready = arrivals.readable() => {
                backlog = queue.read()?;
                if !backlog {
                    ready?.clear_ready();
                }
                worker.turn(&mut queue, |dispatcher, context, queue| {
                    queue.packets().for_each(|packet| dispatcher.arrived(packet, context));
                })?;
            }
            Some((lookup, verdicts)) = lookups.next() => {
                worker.turn(&mut queue, |dispatcher, context, _| {
                    dispatcher.answered(lookup, verdicts, context);
                })?;
            }
            Some(()) = OptionFuture::from(due.map(sleep_until)) => {}
            _ = tick.tick() => {
                gateway.worker_pulses[index].beat();
                gateway.metrics.queue_losses.inc_by(queue.take_overflows()?.into());
                worker.turn(&mut queue, |dispatcher, context, _| dispatcher.adapt(context))?;
            }
            _ = settings.changed() => {
                worker.config = gateway.config();
                queue.adjust(worker.config.queue_length, worker.config.fails_open())?;
            }
            _ = &mut stopping => {
                return worker.turn(&mut queue, |dispatcher, context, _| {
                    dispatcher.give_up(context);
                });
            }
        }

        let timeout = worker.config.lookup_timeout;
        let due = worker.dispatcher.lookups.take_due(Instant::now());
        lookups.extend(due.into_iter().map(|lookup| ask(gateway, lookup, timeout)));
        if backlog {
            // The links to the servers share this thread.
            tokio::task::yield_now().await;
        }
    }
}

async fn ask(gateway: &Gateway, lookup: Lookup, timeout: Duration) -> (Lookup, Option<Verdicts>) {
    let verdicts = gateway.lookup(lookup.vault, &lookup.peers, lookup.since + timeout).await;
    (lookup, verdicts.ok())
}

impl Worker<'_> {
    /// Runs `action` on the dispatcher, and hands the packets that it settles back to the kernel.
    fn turn(
        &mut self,
        queue: &mut Queue,
        action: impl FnOnce(&mut Dispatcher, &mut Context, &Queue),
    ) -> io::Result<()> {
        let gateway = self.gateway;
        let now = Instant::now();
        let in_contact = gateway.in_contact(now);
        let (names, sent_under_lock) = gateway.with_cache(|cache| {
            let config = &cache.config();
            action(&mut self.dispatcher, &mut Context { config, cache, in_contact, now }, queue);
            let names = cache.vaults().names();
            self.count(&names);
            // A flood stamp must reach the kernel before any unban can, or it would outlast that.
            (names, mem::take(&mut self.dispatcher.has_flood_stamp).then(|| self.send(queue)))
        });
        sent_under_lock.unwrap_or_else(|| self.send(queue))?;

        if in_contact {
            self.cut_off.back_in_contact();
        }
        let mut settled = mem::take(&mut self.dispatcher.settled);
        settled.drain(..).for_each(|packet| self.report(&packet, &names, in_contact, now));
        self.dispatcher.settled = settled;
        Ok(())
    }

    fn count(&mut self, names: &Names) {
        let mut counts = [0; RULINGS.len()];
        self.dispatcher.settled.iter().for_each(|packet| counts[packet.ruling as usize] += 1);

        let metrics = &self.gateway.metrics;
        for (counter, count) in metrics.packets.iter().zip(counts).filter(|&(_, count)| count > 0) {
            counter.inc_by(count);
        }
        let by_vault = [
            (Ruling::Blocked, &metrics.vaults.blocked),
            (Ruling::WouldBlock, &metrics.vaults.would_block),
        ];
        for (ruling, counters) in by_vault {
            let those = || self.dispatcher.settled.iter().filter(|packet| packet.ruling == ruling);
            let vaults = those().fold(VaultSet::NONE, |all, packet| all | packet.vaults);
            for slot in vaults.iter() {
                let count = those().filter(|packet| packet.vaults.contains(slot)).count() as u64;
                for name in names.of(slot.into()) {
                    counters.with_label_values(&[name.as_str()]).inc_by(count);
                }
            }
        }
        metrics.cache_hits.inc_by(mem::take(&mut self.dispatcher.hits));
        metrics.cache_misses.inc_by(mem::take(&mut self.dispatcher.misses));
        let depth = self.dispatcher.waiting_packets() as i64;
        metrics.queue_depth.add(depth - mem::replace(&mut self.depth, depth));
    }

    fn send(&mut self, queue: &mut Queue) -> io::Result<()> {
        let Dispatcher { settled, released, .. } = &mut self.dispatcher;
        queue
            .settle(settled.iter().map(|packet| (packet.id, packet.fate)).chain(released.drain(..)))
    }

    /// Tells the operator about a packet that was stopped, or would have been.
    fn report(&mut self, packet: &Settled, names: &Names, in_contact: bool, now: Instant) {
        let Settled { ruling, peer: Some(peer), vaults, role, .. } = *packet else { return };
        if let (Ruling::Blocked | Ruling::FailedClosed, Some(role), false) =
            (ruling, role, in_contact)
        {
            self.cut_off.dropped(peer, role);
        }
        if ruling == Ruling::WouldBlock {
            self.gateway.status.note_would_block(peer, names.to_show(vaults), now);
        }
        if matches!(ruling, Ruling::Blocked | Ruling::WouldBlock) && self.may_log(now) {
            let vault = names.to_show(vaults).map(tracing::field::display);
            tracing::info!(%peer, vault, "{}", RULINGS[ruling as usize]);
        }
    }

    /// Whether `log_blocked` leaves room for another line in this second.
    fn may_log(&mut self, now: Instant) -> bool {
        let (second, lines) = &mut self.logged;
        if now.duration_since(*second) >= Duration::from_secs(1) {
            *second = now;
            *lines = 0;
        }
        let has_room = *lines < self.config.log_blocked;
        *lines += u32::from(has_room);
        has_room
    }
}
