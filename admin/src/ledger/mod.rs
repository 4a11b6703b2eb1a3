//! The rules themselves, encrypted for the admins and secret-shared among the servers.
//!
//! Page 0 holds the totals: the filter's [`Bounds`]. The allow rules run on through the next pages, and each page after
//! those is a bucket of block rules. A timed rule stays in its page after it lapses, until an admin
//! next writes that page; the head's `lapsed` says which still stand.

pub mod codec;
mod fetch;
mod key;

use std::collections::BTreeMap;
use std::ops::Range as Pages;
use std::sync::Arc;

use anyhow::{Context, Result};
use blindwall_client::View;
use blindwall_filter::{Bounds, Range};
use blindwall_lists::{Action, Rule};
use blindwall_protocol::head::Head;
use blindwall_protocol::layout::Layout;
use borsh::BorshDeserialize;
use zeroize::Zeroizing;

pub use self::key::{LedgerKey, PAGE_TEXT, Text};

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

/// Some or all of the ledger's pages at one version.
pub struct Ledger {
    pub view: Arc<View>,
    pub key: LedgerKey,
    pages: BTreeMap<u32, Text>,
}

impl Ledger {
    /// With no page read yet.
    pub fn at(view: Arc<View>) -> Result<Self> {
        let key = view
            .keys()
            .and_then(LedgerKey::new)
            .context("this machine is not enrolled as an admin")?;
        Ok(Self { view, key, pages: BTreeMap::new() })
    }

    /// Reads the pages that `choose` picks, at the latest version.
    pub async fn read(
        session: &Session,
        need: Need,
        choose: impl Fn(&Self) -> Vec<u32>,
    ) -> Result<Self> {
        for retries in (0..8).rev() {
            let mut ledger = Self::at(session.require(need).await?)?;
            match ledger.fetch(session, &choose(&ledger)).await {
                // A deal erased the pages under us.
                Err(_) if retries > 0 && session.has_moved(&ledger.view) => {}
                result => return result.map(|()| ledger),
            }
        }
        unreachable!("the last try returns")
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
    pub fn totals(&self) -> Option<Bounds> {
        Bounds::deserialize(&mut &self.pages.get(&TOTALS_PAGE)?[..]).ok()
    }

    /// The rules that stand, in the pages that were read.
    pub fn rules(&self) -> Result<Vec<Rule>> {
        let mut rules = Vec::new();
        let allowed =
            self.pages.range(allow_pages(self.layout())).flat_map(|(_, text)| text.iter().copied());
        let allowed = Zeroizing::new(allowed.collect::<Vec<u8>>());
        if !allowed.is_empty() {
            rules.extend(self.standing(&allowed, Action::Allow)?);
        }
        for (_, text) in self.pages.range(bucket_pages(self.layout()).start..) {
            rules.extend(self.standing(text, Action::Block)?);
        }
        Ok(rules)
    }

    /// The rules that stand in one bucket, if it was read.
    pub fn bucket(&self, page: u32) -> Result<Vec<Rule>> {
        self.pages.get(&page).map_or(Ok(Vec::new()), |text| self.standing(text, Action::Block))
    }

    pub fn has_lapsed(&self, rule: &Rule) -> bool {
        self.key.timer(rule).is_some_and(|timer| timer <= self.head().lapsed)
    }

    fn standing(&self, text: &[u8], action: Action) -> Result<Vec<Rule>> {
        let mut rules = codec::decode(text, action).context(UNREADABLE)?;
        rules.retain(|rule| !self.has_lapsed(rule));
        Ok(rules)
    }
}
