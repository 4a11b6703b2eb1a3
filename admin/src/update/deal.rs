//! A deal: fresh keys and fresh shares of everything, staged on the servers and then committed.
//!
//! Staging can take long, and patches go on meanwhile. If any came, the deal holds the log for a
//! moment, takes them in, stages the few shares that they change, and commits on top of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use blindwall_lists::{Action, Rule};
use blindwall_mpc::{Csprng, Gf251};
use blindwall_protocol::head::{Deal, DealId, DealKeys};
use blindwall_protocol::identity::Member;
use blindwall_protocol::layout::{Offsets, PAGE};
use blindwall_protocol::message::{Stage, Write};
use blindwall_protocol::update::{Ban, BanId, Command, HOLD};
use rand::RngExt;
use zeroize::Zeroizing;

use super::plan::Plan;
use super::staging::Staging;
use super::steps::Steps;
use super::{Contention, Difference, Made};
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
pub enum Source {
    Ledger,
    /// From none, for when the ledger is lost.
    Nothing,
}

/// Deals the contents as `edit` leaves them, unless it returns false. It may be called again, on
/// newer contents, when another deal comes first.
pub async fn deal(
    session: &Session,
    source: Source,
    mut edit: impl FnMut(&mut Contents) -> Result<bool>,
) -> Result<Made> {
    let mut contention = Contention::new();
    loop {
        let ledger = match source {
            Source::Ledger => Ledger::read_all(session, Need::Deal).await?,
            Source::Nothing => Ledger::at(session.require(Need::Deal).await?)?,
        };
        let rules = ledger.rules()?;
        let timed = rules.iter().filter(|rule| rule.deadline.is_some()).cloned().collect();
        let roster =
            ledger.head().deal.roster.iter().map(|enrolled| enrolled.member.clone()).collect();
        let mut contents = Contents { rules, roster };
        if !edit(&mut contents)? {
            return Ok(None);
        }
        // On a slow link, heartbeats queue behind the ledger's pages and servers seem to be gone.
        session.require(Need::Deal).await?;
        let version = ledger.head().version;
        let base = Base { source, version, ledger, timed, taken_in: BTreeMap::new() };
        if let Some(version) = Dealer::new(session, contents)?.run(base).await? {
            return Ok(Some(version));
        }
        contention.lost().await?;
    }
}

/// The old list, as far as the deal has taken it in.
struct Base {
    source: Source,
    version: u64,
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
        pages.retain(|page| self.source == Source::Ledger && buckets.contains(page));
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
    /// The bans that are staged, with the steps that each was made from.
    bans: BTreeMap<BanId, (Steps, Arc<Ban>)>,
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
            bans: BTreeMap::new(),
            staging: Staging::new(session),
            rng,
        })
    }

    /// None when it must start over.
    async fn run(mut self, mut base: Base) -> Result<Made> {
        let session = self.session;
        self.stage_everything().await?;
        self.seal(base.version + 1, Duration::MAX).await?;
        let mut contention = Contention::new();
        loop {
            let latest = session.client.view().context("no server named a version")?;
            if latest.head().dealt != base.ledger.head().dealt {
                return Ok(None);
            }
            if latest.head().version == base.version {
                let bans = self.bans.values().map(|(_, ban)| ban.clone()).collect();
                if let Settled::Applied(version) = session
                    .order(base.version, Command::Deal { deal: self.deal.clone(), bans })
                    .await?
                {
                    self.staging.left_out().for_each(|(server, why)| {
                        warn(format_args!("server {server} missed the new shares, as {why}"))
                    });
                    return Ok(Some(version));
                }
                contention.lost().await?;
            } else if session.order(latest.head().version, Command::Hold(self.deal.id)).await?
                != Settled::Outdated
            {
                let difference = base.advance(session).await?;
                let Some(amendment) =
                    difference.and_then(|difference| self.plan.catch_up(&difference))
                else {
                    return Ok(None);
                };
                self.stage_entries(amendment.steps).await?;
                self.stage_pages(&amendment.pages).await?;
                self.seal(base.version + 1, HOLD / 4).await?;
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
        let cells = layout.geometry.cells();
        for start in (0..cells).step_by(CHUNK) {
            self.stage_cells(std::slice::from_ref(&(start..cells.min(start + CHUNK)))).await?;
            bar.set_position(2 * self.offsets.bit(start).start as u64);
        }
        for pages in (0..layout.pages()).collect::<Vec<_>>().chunks(CHUNK / PAGE) {
            self.stage_pages(pages).await?;
            bar.inc((pages.len() * PAGE) as u64);
        }
        Ok(())
    }

    /// Stages fresh shares of the cells of some entries, padded as in a patch.
    async fn stage_entries(&mut self, steps: Steps) -> Result<()> {
        let entries = steps.padded(&mut self.rng).entries();
        for entries in entries.chunks(1024) {
            let cells = entries.iter().flat_map(|&entry| self.deal.layout.geometry.cells_of(entry));
            self.stage_cells(&cells.map(|cell| cell..cell + 1).collect::<Vec<_>>()).await?;
        }
        Ok(())
    }

    /// Stages fresh shares of the bits and counts in some runs of cells.
    async fn stage_cells(&mut self, runs: &[std::ops::Range<usize>]) -> Result<()> {
        let scheme = &self.session.cluster().scheme;
        let mut parts = Vec::new();
        for run in runs {
            let counts = &self.plan.counts[run.clone()];
            let bits =
                Zeroizing::new(counts.iter().map(|&count| u8::from(count > 0)).collect::<Vec<_>>());
            for (place, secrets) in
                [(self.offsets.bit(run.start), &bits[..]), (self.offsets.count(run.start), counts)]
            {
                let secrets = Gf251::from_bytes(secrets).context("a count is out of range")?;
                parts.push((place.start, scheme.share(secrets, &mut self.rng)));
            }
        }
        self.stage_parts(&parts).await
    }

    async fn stage_pages(&mut self, pages: &[u32]) -> Result<()> {
        for pages in pages.chunks(CHUNK / PAGE) {
            let mut parts = Vec::new();
            for &page in pages {
                let sealed = self.plan.key.seal(page, self.plan.page(page), &mut self.rng);
                let place = self.offsets.page(page).context("a page is out of range")?;
                parts.push((
                    place.start,
                    self.session.cluster().ledger_scheme.share(&sealed, &mut self.rng),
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
            bytes: Gf251::as_bytes(shares).to_vec(),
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
    async fn seal(&mut self, version: u64, grace: Duration) -> Result<()> {
        let lapses = &self.plan.lapses;
        self.bans.retain(|id, (steps, _)| lapses.get(id) == Some(steps));
        for (&id, steps) in lapses {
            if self.bans.contains_key(&id) {
                continue;
            }
            let padded = steps.clone().padded(&mut self.rng);
            let mut shares = padded.adjustments(
                &*self.session.cluster().scheme,
                self.deal.layout.geometry,
                &mut self.rng,
            );
            self.staging
                .send(|server| {
                    Stage::Undoings(vec![(id, std::mem::take(&mut shares[server.index()]))])
                })
                .await?;
            self.bans.insert(id, (steps.clone(), Arc::new(Ban { id, entries: padded.entries() })));
        }
        self.staging
            .send(|_| Stage::Seal { version, bans: self.bans.keys().copied().collect() })
            .await?;
        self.staging.finish(grace).await
    }
}
