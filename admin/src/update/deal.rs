//! A deal: fresh keys and fresh shares of everything, staged on the servers and then committed.
//!
//! Staging can take long, and patches go on meanwhile. If any came, the deal pauses the log for a
//! moment, takes them in, stages the few shares that they change, and commits on top of them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use blindwall_filter::Deltas;
use blindwall_lists::{Action, Rule};
use blindwall_mpc::{Csprng, Gf251};
use blindwall_protocol::Version;
use blindwall_protocol::head::{Deal, DealId, DealKeys};
use blindwall_protocol::identity::Member;
use blindwall_protocol::layout::{Offsets, PAGE};
use blindwall_protocol::message::{Stage, Write};
use blindwall_protocol::update::{Command, PAUSE, Timer, TimerId};
use rand::RngExt;

use super::plan::Plan;
use super::staging::Staging;

use super::{Contention, Difference, Edited};
use crate::ledger::{Ledger, bucket_pages};
use crate::output::{progress, warn};
use crate::session::{Need, Session, Settled};

/// The secrets shared in one step of staging: few enough to stay in the processor's cache.
const CHUNK: usize = 256 << 10;

/// Everything that a deal may change.
pub struct Contents {
    pub rules: Vec<Rule>,
    pub roster: Vec<Member>,
}

/// Where a deal's rules start from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StartFrom {
    Ledger,
    /// From none, for when the ledger is lost.
    Nothing,
}

/// Deals the contents as `edit` leaves them, unless it returns false. It may be called again, on
/// newer contents, when another deal comes first.
pub async fn deal(
    session: &Session,
    source: StartFrom,
    mut edit: impl FnMut(&mut Contents) -> Result<bool>,
) -> Result<Edited> {
    let mut contention = Contention::new();
    loop {
        let ledger = match source {
            StartFrom::Ledger => Ledger::read_all(session, Need::Deal).await?,
            StartFrom::Nothing => Ledger::at(session.require(Need::Deal).await?)?,
        };
        let rules = ledger.rules()?;
        let timed = rules.iter().filter(|rule| rule.deadline.is_some()).cloned().collect();
        let roster =
            ledger.head().deal.roster.iter().map(|enrolled| enrolled.member.clone()).collect();
        let mut contents = Contents { rules, roster };
        if !edit(&mut contents)? {
            return Ok(Edited::Nothing);
        }
        // On a slow link, heartbeats queue behind the ledger's pages and servers seem to be gone.
        session.require(Need::Deal).await?;
        let version = ledger.head().version;
        let base = Base { source, version, ledger, timed, taken_in: BTreeMap::new() };
        if let Some(version) = Dealer::new(session, contents)?.run(base).await? {
            return Ok(Edited::At(version));
        }
        contention.lost().await?;
    }
}

/// The old list, as far as the deal has taken it in.
struct Base {
    source: StartFrom,
    version: Version,
    /// As first read.
    ledger: Ledger,
    /// The timed rules that stand at `version`.
    timed: Vec<Rule>,
    /// The buckets that changed since the first read, as they are at `version`.
    taken_in: BTreeMap<u32, Vec<Rule>>,
}

impl Base {
    /// Moves to the latest version, and gives what changed. None when the deal must start over.
    async fn advance(&mut self, session: &Session) -> Result<Option<Difference>> {
        let mut latest = Ledger::at(session.client.view().context("no server named a version")?)?;
        let rewritten = session.rewritten(self.version, latest.head().version).await;
        let Some(mut pages) = rewritten.filter(|_| latest.head().dealt == self.ledger.head().dealt)
        else {
            return Ok(None);
        };
        // With no old pages to compare, all of a patched bucket would pass for new.
        let buckets = bucket_pages(latest.layout());
        pages.retain(|page| self.source == StartFrom::Ledger && buckets.contains(page));
        let pages: Vec<u32> = pages.into_iter().collect();
        if let Err(error) = latest.fetch(session, &pages).await {
            return if session.has_moved(&latest.view) { Ok(None) } else { Err(error) };
        }

        let (mut old, mut new) = (BTreeSet::new(), BTreeSet::new());
        for &page in &pages {
            let rules = latest.bucket(page)?;
            new.extend(rules.iter().cloned());
            old.extend(
                self.taken_in.insert(page, rules).map_or_else(|| self.ledger.bucket(page), Ok)?,
            );
        }
        old.extend(self.timed.iter().filter(|rule| latest.has_lapsed(rule)).cloned());
        let difference = Difference::between(&old, &new);
        self.timed.retain(|rule| !difference.removed.contains(rule));
        self.timed.extend(difference.added.iter().filter(|rule| rule.deadline.is_some()).cloned());
        self.version = latest.head().version;
        // The lapse of an allow rule changes the entries of other rules.
        Ok(Some(difference)
            .filter(|difference| difference.rules().all(|rule| rule.action == Action::Block)))
    }
}

struct Dealer<'a> {
    session: &'a Session,
    deal: Arc<Deal>,
    plan: Plan<'a>,
    offsets: Offsets,
    /// The timers that are staged, with the deltas that each was made from.
    timers: BTreeMap<TimerId, (Deltas, Arc<Timer>)>,
    staging: Staging<'a>,
    rng: Csprng,
}

impl<'a> Dealer<'a> {
    fn new(session: &'a Session, Contents { rules, roster }: Contents) -> Result<Self> {
        let mut rng = Csprng::from_os();
        let (id, keys) = (DealId(rng.random()), DealKeys::generate(&mut rng));
        let plan = Plan::new(session.cluster().choices(), &keys, rules)?;
        let roster =
            roster.into_iter().map(|member| keys.enroll(id, member)).collect::<Option<_>>();
        let deal = Arc::new(Deal {
            id,
            layout: plan.layout,
            roster: roster.context("a member's key is damaged")?,
        });
        let offsets = plan.layout.offsets(session.cluster().scheme.lanes());
        Ok(Self {
            session,
            deal,
            plan,
            offsets,
            timers: BTreeMap::new(),
            staging: Staging::new(session),
            rng,
        })
    }

    /// Gives the version that the deal made, or none if it must start over.
    async fn run(mut self, mut base: Base) -> Result<Option<Version>> {
        let session = self.session;
        self.stage_everything().await?;
        self.persist(base.version.next(), Duration::MAX).await?;
        let mut contention = Contention::new();
        loop {
            let latest = session.client.view().context("no server named a version")?;
            if latest.head().dealt != base.ledger.head().dealt {
                return Ok(None);
            }
            if latest.head().version == base.version {
                let timers = self.timers.values().map(|(_, timer)| timer.clone()).collect();
                if let Settled::Applied(version) = session
                    .order(base.version, Command::Deal { deal: self.deal.clone(), timers })
                    .await?
                {
                    self.staging.left_out().for_each(|(server, why)| {
                        warn(format_args!("server {server} missed the new shares, as {why}"))
                    });
                    return Ok(Some(version));
                }
                contention.lost().await?;
            } else if session.order(latest.head().version, Command::Pause(self.deal.id)).await?
                != Settled::Outdated
            {
                let difference = base.advance(session).await?;
                let Some(amendment) =
                    difference.and_then(|difference| self.plan.catch_up(&difference))
                else {
                    return Ok(None);
                };
                self.stage_entries(amendment.deltas).await?;
                self.stage_pages(&amendment.pages).await?;
                self.persist(base.version.next(), PAUSE / 4).await?;
                if session.client.view().is_some_and(|view| view.head().version != base.version) {
                    contention.lost().await?;
                }
            }
        }
    }

    async fn stage_everything(&mut self) -> Result<()> {
        let (deal, layout) = (self.deal.id, self.deal.layout);
        self.staging.send(|_| Stage::Begin { deal, layout }).await?;
        let bar = progress("dealing shares", self.offsets.size());
        let slots = layout.filter.slots();
        for start in (0..slots).step_by(CHUNK) {
            self.stage_slots(std::iter::once(start..slots.min(start + CHUNK))).await?;
            bar.set_position(self.offsets.slot(start).start as u64);
        }
        for pages in (0..layout.pages()).collect::<Vec<_>>().chunks(CHUNK / PAGE) {
            self.stage_pages(pages).await?;
            bar.inc((pages.len() * PAGE) as u64);
        }
        Ok(())
    }

    /// Stages fresh shares of the cells of some entries, padded as in a patch.
    async fn stage_entries(&mut self, deltas: Deltas) -> Result<()> {
        let entries = deltas.padded(&mut self.rng).entries();
        for entries in entries.chunks(1024) {
            let filter = self.deal.layout.filter;
            let slots = entries.iter().flat_map(|&entry| filter.slots_of(entry));
            self.stage_slots(slots.map(|slot| slot..slot + 1)).await?;
        }
        Ok(())
    }

    /// Stages fresh shares of some runs of the filter's slots.
    async fn stage_slots(&mut self, runs: impl Iterator<Item = Range<usize>>) -> Result<()> {
        let scheme = &self.session.cluster().scheme;
        let mut parts = Vec::new();
        for run in runs {
            let offset = self.offsets.slot(run.start).start;
            let secrets = self.plan.filter.secrets(run).context("a count is out of range")?;
            parts.push((offset, scheme.share(&secrets, &mut self.rng)));
        }
        self.stage_parts(&parts).await
    }

    async fn stage_pages(&mut self, pages: &[u32]) -> Result<()> {
        for pages in pages.chunks(CHUNK / PAGE) {
            let mut parts = Vec::new();
            for &page in pages {
                let encrypted = self.plan.key.encrypt(page, self.plan.page(page), &mut self.rng);
                let place = self.offsets.page(page).context("a page is out of range")?;
                parts.push((
                    place.start,
                    self.session.cluster().ledger_scheme.share(&encrypted, &mut self.rng),
                ));
            }
            self.stage_parts(&parts).await?;
        }
        Ok(())
    }

    /// Each part is an offset, and every server's shares for it.
    async fn stage_parts(&mut self, parts: &[(usize, Vec<Vec<Gf251>>)]) -> Result<()> {
        let write = |offset: usize, shares: &[Gf251]| Write {
            offset: offset as u64,
            elements: shares.into(),
        };
        self.staging
            .send(|server| {
                Stage::Write(
                    parts
                        .iter()
                        .map(|(offset, shares)| write(*offset, &shares[server.index()]))
                        .collect(),
                )
            })
            .await
    }

    /// Stages the undoings that are new or changed, and has the servers make everything durable.
    async fn persist(&mut self, version: Version, grace: Duration) -> Result<()> {
        let lapses = &self.plan.lapses;
        self.timers.retain(|id, (deltas, _)| lapses.get(id) == Some(deltas));
        for (&id, deltas) in lapses {
            if self.timers.contains_key(&id) {
                continue;
            }
            let padded = deltas.clone().padded(&mut self.rng);
            let mut shares = self.deal.layout.filter.deal_adjustment(
                &*self.session.cluster().scheme,
                &padded,
                &mut self.rng,
            );
            self.staging
                .send(|server| {
                    Stage::Undoings(vec![(id, std::mem::take(&mut shares[server.index()]))])
                })
                .await?;
            self.timers
                .insert(id, (deltas.clone(), Arc::new(Timer { id, entries: padded.entries() })));
        }
        self.staging
            .send(|_| Stage::Persist { version, timers: self.timers.keys().copied().collect() })
            .await?;
        self.staging.finish(grace).await
    }
}
