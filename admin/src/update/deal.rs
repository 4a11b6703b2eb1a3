//! A deal: fresh keys and fresh shares of everything, staged on the servers and then committed.
//!
//! Staging can take long, and patches go on meanwhile. If any came, the deal pauses the log for a
//! moment, takes them in, stages the few shares that they change, and commits on top of them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use blindwall_filter::Deltas;
use blindwall_lists::{ListName, Rule};
use blindwall_mpc::{Csprng, Gf251};
use blindwall_protocol::deal::{Deal, DealId, DealKeys};
use blindwall_protocol::identity::Member;
use blindwall_protocol::layout::{Offsets, PAGE};
use blindwall_protocol::message::{Stage, Write};
use blindwall_protocol::roster::Roster;
use blindwall_protocol::update::{Command, Timer, TimerId};
use blindwall_protocol::{Format, Version, seeds};
use rand::RngExt;
use zeroize::Zeroizing;

use super::base::{Base, StartFrom};
use super::blueprint::Blueprint;
use super::contention::Backoff;
use super::plan::Plan;
use super::staging::Staging;
use super::{crowding, holders, motions, origins};
use crate::ledger::{Ledger, PageRules};
use crate::output::{counted, progress, warn};
use crate::session::{Ending, Need, Session};

/// The secrets shared in one request: few enough to stay in the processor's cache.
const CHUNK: usize = 256 << 10;

/// Everything that a deal may change.
pub struct Contents {
    /// An edit must give its new rules their origins.
    pub rules: Vec<Rule>,
    /// Who gets the new keys. In format 1 that is also who is enrolled.
    pub holders: Vec<Member>,
    pub format: Format,
    /// See [`Deal::overrules`].
    pub overrules: bool,
    /// The lists whose rules the edit has changed, for `list --summary`. It starts empty.
    pub changed: BTreeSet<ListName>,
    /// Whether the rules have passed [`check_limits`](super::check_limits), so that bad luck with keys
    /// must not refuse them now.
    pub checked: bool,
}

/// How one attempt at a deal ended.
pub enum Dealt {
    At(Version),
    /// The edit changed nothing.
    Unneeded,
    /// Another deal came first, or a change that this one cannot take in.
    Overtaken,
}

pub async fn attempt(
    session: &Session,
    staging: Staging<'_>,
    from: StartFrom,
    edit: &mut impl FnMut(&mut Contents) -> Result<bool>,
) -> Result<Dealt> {
    if session.vault().is_main() {
        motions::restore(session).await?;
    }
    let ledger = match from {
        StartFrom::Ledger => Ledger::read_all(session, Need::Deal).await?,
        StartFrom::Nothing => Ledger::at(session.require(Need::Deal).await?)?,
    };
    let standing = ledger.standing()?;
    let base = Base::new(from, ledger, &standing);
    let ledger = &base.ledger;

    // No timer ends an untimed rule, so every deal drops those that are due.
    let now = session.now();
    let PageRules { mut rules, mut untimed } = standing;
    untimed.retain(|timer| timer.deadline <= now);
    if !untimed.is_empty() {
        rules.retain(|rule| !ledger.key.is_among(rule, &untimed));
    }
    let roster = session.roster()?;
    let vault = session.vault();
    let blueprint = Blueprint::of(session.cluster(), &roster, vault);
    let mut contents = Contents {
        rules,
        holders: holders::wanted(session, &ledger.view)?,
        format: session.note.format_after(&roster)?,
        overrules: blueprint.overrules,
        changed: BTreeSet::new(),
        checked: false,
    };
    if !edit(&mut contents)?
        && untimed.is_empty()
        && !holders::mismatch(session, &ledger.view)?.has_excess
    {
        holders::refresh(session).await?;
        return Ok(Dealt::Unneeded);
    }
    origins::suit_to(contents.format, &mut contents.rules);

    let blueprint = Blueprint {
        format: contents.format,
        overrules: contents.overrules,
        seeds: session.cluster().seeds(contents.format),
        ..blueprint
    };
    let mut rng = Csprng::from_os();
    let before = (!contents.checked).then_some(|| ledger.rules());
    let (mut plan, keys) = crowding::plan(blueprint, &contents.rules, before, &mut rng)?;
    // Freeing millions of rules takes a while.
    rayon::spawn(move || drop(contents.rules));
    plan.changed = ledger.totals().map(|totals| totals.changed).unwrap_or_default();
    contents.changed.iter().for_each(|list| plan.changed.set(list, now));
    let id = DealId(rng.random());
    let holders = contents.holders.into_iter().map(|member| keys.seal_to(vault, id, member));
    let holders = holders.collect::<Option<_>>().context("a member's key is damaged")?;
    let repair = session.cluster().scheme.repair().filter(|_| blueprint.seeds > 0);
    let seeds = repair.map(|repair| seeds::deal(repair, &mut rng)).unwrap_or_default();
    let deal = Deal {
        overrules: contents.overrules,
        replaced: roster.charter.retired.len() as u16,
        seed_digests: repair.map(|repair| seeds::digests(repair, &seeds)).unwrap_or_default(),
        ..Deal::plain(id, plan.layout, holders)
    };
    let dealer = Dealer {
        session,
        deal: deal.into(),
        seeds,
        keys,
        offsets: plan.layout.offsets(session.cluster().scheme.lanes()),
        plan,
        timers: BTreeMap::new(),
        staging,
        rng,
    };
    dealer.run(base).await
}

struct Dealer<'a> {
    session: &'a Session,
    deal: Arc<Deal>,
    keys: DealKeys,
    /// Each server's repair seeds, if the deal has any.
    seeds: Zeroizing<Vec<Vec<Gf251>>>,
    plan: Plan<'a>,
    offsets: Offsets,
    /// The timers that are staged, with the deltas that each was made from.
    timers: BTreeMap<TimerId, (Deltas, Arc<Timer>)>,
    staging: Staging<'a>,
    rng: Csprng,
}

impl Dealer<'_> {
    async fn run(mut self, mut base: Base) -> Result<Dealt> {
        let session = self.session;
        self.stage_everything().await?;
        self.persist(base.view.head().version.next()).await?;
        self.staging.finish().await?;
        // A pause is short, so a slower server gets the rest in its own time, and takes the deal up then.
        self.staging.hurry();
        let mut backoff = Backoff::default();
        loop {
            let latest = session.client().view().context("no server named a version")?;
            let roster = session.roster()?;
            if latest.head().deal != base.ledger.head().deal || !self.fits(&roster) {
                return Ok(Dealt::Overtaken);
            }
            if !session.has_moved(&base.view) {
                let timers = self.timers.values().map(|(_, timer)| timer.clone()).collect();
                let command = Command::Deal { deal: self.deal.clone(), timers };
                match session.order(base.view.head(), roster.version, command).await? {
                    Ending::Applied(version) => return Ok(self.conclude(version, &base).await),
                    Ending::Outdated => backoff.wait().await,
                }
            } else if session
                .order(latest.head(), roster.version, Command::Pause(self.deal.id))
                .await?
                != Ending::Outdated
            {
                let Some(difference) = base.advance(session).await? else {
                    return Ok(Dealt::Overtaken);
                };
                let now = session.now();
                difference.rules().for_each(|rule| self.plan.changed.set(&rule.list, now));
                let Some(amendment) = self.plan.catch_up(&difference) else {
                    return Ok(Dealt::Overtaken);
                };
                self.stage_entries(amendment.deltas).await?;
                self.stage_pages(&amendment.pages).await?;
                self.persist(base.view.head().version.next()).await?;
                self.staging.finish().await?;
                if session.has_moved(&base.view) {
                    backoff.wait().await;
                }
            }
        }
    }

    /// False if a motion since the start has revoked a holder, replaced a server, or changed what the deal must be.
    fn fits(&self, roster: &Roster) -> bool {
        let now = Blueprint::of(self.session.cluster(), roster, self.session.vault());
        let are_enrolled =
            roster.format == Format::First || self.deal.members().all(|it| roster.has(it));
        are_enrolled
            && !self.deal.is_known_to_retired(&roster.charter)
            && self.deal.overrules >= now.overrules
            && self.deal.layout.is_within(now.limit)
    }

    /// Sees the deal that made this version onto the slower servers, and reports on it.
    async fn conclude(mut self, version: Version, base: &Base) -> Dealt {
        // The deal is in force, so a server that fails now only goes into the report.
        let _ = self.staging.await_stragglers().await;
        self.staging.report();
        let before = base.view.head();
        if let (true, Ok(roster)) = (before.vault.is_main(), self.session.roster()) {
            let enrolls =
                before.format() == Format::First && self.deal.members().ne(before.deal.members());
            self.session.note.record(&roster, enrolls);
        }
        if let count @ 1.. = self.plan.timers.untimed.len() {
            warn(format_args!(
                "the servers time as many rules as they can, so {} may lapse late: each at the first update after its deadline",
                counted(count, "more rule")
            ));
        }
        Dealt::At(version)
    }

    async fn stage_everything(&mut self) -> Result<()> {
        let layout = self.deal.layout;
        self.staging.begin(self.deal.id, layout).await?;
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
        if layout.format > Format::First {
            let key = self.keys.stored_servers_key().context("these are not an owner's keys")?;
            let copies = vec![key.to_vec(); self.session.cluster().scheme.parties()];
            let mut parts = vec![(self.offsets.key().start, copies)];
            parts.extend(
                (layout.seeds > 0).then(|| (self.offsets.seeds().start, self.seeds.to_vec())),
            );
            self.stage_parts(&parts).await?;
        }
        Ok(())
    }

    /// Stages fresh shares of the cells of some entries, padded as in a patch.
    async fn stage_entries(&mut self, deltas: Deltas) -> Result<()> {
        let entries = self.plan.key.pad(deltas).entries();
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
                let encrypted = self.plan.key.encrypt(page, &self.plan.page(page), &mut self.rng);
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
    async fn persist(&mut self, version: Version) -> Result<()> {
        let lapses = &self.plan.timers.lapses;
        self.timers.retain(|id, (deltas, _)| lapses.get(id) == Some(deltas));
        for (&id, deltas) in lapses {
            if self.timers.contains_key(&id) {
                continue;
            }
            let padded = self.plan.key.pad(deltas.clone());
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
            .await
    }
}
