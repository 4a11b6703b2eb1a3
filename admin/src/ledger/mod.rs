//! The rules themselves, encrypted for a vault's owners and secret-shared among the servers.
//!
//! Page 0 holds the [`Totals`]. The allow rules run on through the next pages, and each page after
//! those is a bucket of block rules. A timed rule stays in its page after it lapses, until an owner
//! next writes that page; the head's `lapsed` says which still stand. A rule with a deadline for
//! which the servers had no timer left is *untimed*, and stands until an owner takes it out.

pub mod codec;
mod fetch;
mod key;
mod totals;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range as Pages;
use std::sync::Arc;

use anyhow::{Context, Result};
use blindwall_client::View;
use blindwall_filter::Range;
use blindwall_lists::{Action, Rule};
use blindwall_protocol::head::Head;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::update::TimerId;
use borsh::BorshDeserialize;
use zeroize::Zeroizing;

pub use self::key::{LedgerKey, PAGE_TEXT, Text};

pub use self::totals::{ChangeTimes, Totals};
use crate::session::{Need, Session};

pub const TOTALS_PAGE: u32 = 0;

const UNREADABLE: &str = "the ledger was written by a later release; upgrade this program";

pub fn allow_pages(layout: Layout) -> Pages<u32> {
    1..1 + layout.allow_pages
}

pub fn bucket_pages(layout: Layout) -> Pages<u32> {
    1 + layout.allow_pages..layout.pages()
}

/// The page for a range's block rules.
pub fn page_of(key: &LedgerKey, layout: Layout, range: Range) -> u32 {
    bucket_pages(layout).start + key.bucket(range, layout.buckets)
}

/// Whether a deal with a table may put this rule there.
pub fn suits_table(rule: &Rule) -> bool {
    rule.origin.is_loaded && rule.deadline.is_none() && rule.action == Action::Block
}

/// Whether a rule may be in this deal's table, so that only another deal can take it out. A patch
/// would lower counts that it never raised, and so let other rules' entries through.
pub fn is_tabled(layout: Layout, rule: &Rule) -> bool {
    layout.filter.table.is_some() && suits_table(rule)
}

/// The rules that stand in some pages.
#[derive(Default)]
pub struct PageRules {
    pub rules: Vec<Rule>,
    /// The ids that the timers of the untimed ones among them would have had.
    pub untimed: BTreeSet<TimerId>,
}

/// Some or all of the ledger's pages at one version.
pub struct Ledger {
    pub view: Arc<View>,
    pub key: LedgerKey,
    pages: BTreeMap<u32, Text>,
}

impl Ledger {
    /// With no page read yet.
    pub fn at(view: Arc<View>) -> Result<Self> {
        let key =
            view.keys().and_then(LedgerKey::new).context("this machine does not own the vault")?;
        Ok(Self { view, key, pages: BTreeMap::new() })
    }

    /// Reads the pages that `choose` picks, at the latest version.
    pub async fn read(
        session: &Session,
        need: Need,
        choose: impl Fn(&Self) -> Vec<u32>,
    ) -> Result<Self> {
        loop {
            let mut ledger = Self::at(session.require(need).await?)?;
            match ledger.fetch(session, &choose(&ledger)).await {
                // A deal erased the pages under us.
                Err(_) if session.has_moved(&ledger.view) => {}
                result => return result.map(|()| ledger),
            }
        }
    }

    pub async fn read_all(session: &Session, need: Need) -> Result<Self> {
        Self::read(session, need, |ledger| (0..ledger.layout().pages()).collect()).await
    }

    pub async fn fetch(&mut self, session: &Session, pages: &[u32]) -> Result<()> {
        let texts = fetch::pages(session, &self.key, self.head().version, pages).await?;
        self.pages.extend(pages.iter().copied().zip(texts));
        Ok(())
    }

    pub fn head(&self) -> &Head {
        self.view.head()
    }

    pub fn layout(&self) -> Layout {
        self.head().deal.layout
    }

    /// None in a new cluster, which has no ledger.
    pub fn totals(&self) -> Option<Totals> {
        Totals::deserialize(&mut &self.pages.get(&TOTALS_PAGE)?[..]).ok()
    }

    /// The rules that stand, in the pages that were read.
    pub fn standing(&self) -> Result<PageRules> {
        let mut standing = PageRules::default();
        let allowed =
            self.pages.range(allow_pages(self.layout())).flat_map(|(_, text)| text.iter().copied());
        let allowed = Zeroizing::new(allowed.collect::<Vec<u8>>());
        if !allowed.is_empty() {
            self.decode(&allowed, Action::Allow, &mut standing)?;
        }
        let buckets = self.pages.range(bucket_pages(self.layout()).start..).map(|(_, text)| text);
        standing.rules.reserve(buckets.clone().map(|text| codec::count(text)).sum());
        for text in buckets {
            self.decode(text, Action::Block, &mut standing)?;
        }
        Ok(standing)
    }

    /// The same, for those who do not care which are untimed.
    pub fn rules(&self) -> Result<Vec<Rule>> {
        Ok(self.standing()?.rules)
    }

    /// The rules that stand in one bucket, if it was read.
    pub fn bucket(&self, page: u32) -> Result<PageRules> {
        let mut standing = PageRules::default();
        if let Some(text) = self.pages.get(&page) {
            self.decode(text, Action::Block, &mut standing)?;
        }
        Ok(standing)
    }

    /// Whether the servers have got past the place of this rule's timer.
    pub fn has_lapsed(&self, rule: &Rule) -> bool {
        self.key.timer(rule).is_some_and(|timer| timer <= self.head().lapsed)
    }

    fn decode(&self, text: &[u8], action: Action, into: &mut PageRules) -> Result<()> {
        let keep = |rule: Rule, is_untimed| {
            if is_untimed {
                into.untimed.extend(self.key.timer(&rule));
            }
            if is_untimed || !self.has_lapsed(&rule) {
                into.rules.push(rule);
            }
        };
        codec::decode(text, action, keep).context(UNREADABLE)
    }
}
