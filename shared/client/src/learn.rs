//! Moving forward to the heads and rosters that enough servers have announced.

use std::sync::Arc;
use std::time::Instant;

use blindwall_mpc::Party;
use blindwall_protocol::budget::Spending;
use blindwall_protocol::certified::{Certified, Part};
use blindwall_protocol::head::Head;
use blindwall_protocol::roster::Roster;
use blindwall_protocol::{Format, VaultName};

use crate::witness::Witnessed;
use crate::{Client, Followed, Shared, State, View};

impl Client {
    /// Takes a server's word for a head, and moves forward to it once enough have given theirs.
    /// False if its proof is bad.
    pub fn learn_head(&self, server: Party, certified: &Certified<Head>) -> bool {
        self.shared.learn_head(server, certified)
    }

    /// The same for a roster.
    pub fn learn_roster(&self, server: Party, certified: &Certified<Roster>) -> bool {
        self.shared.learn_roster(server, certified)
    }
}

impl Shared {
    pub(crate) fn learn_head(&self, server: Party, certified: &Certified<Head>) -> bool {
        let head = &certified.part;
        let is_known = self.state().vaults.get(&head.vault).is_some_and(|vault| {
            vault.view.as_ref().is_some_and(|view| view.head() == &**head)
                || vault.heads.knows(head)
        });
        if !is_known && !self.check(server, certified) {
            return false;
        }
        let mut state = self.state();
        if self.is_deleted(head.vault) {
            return true;
        }
        let vault = state.vaults.entry(head.vault).or_insert_with(|| Followed {
            view: None,
            heads: Witnessed::default(),
            spending: Spending::new(0, Instant::now()),
        });
        let is_news = vault.view.as_ref().is_none_or(|view| view.head().version < head.version);
        if is_news && vault.heads.note(server, head, self.node.cluster.witnesses()) {
            let view = Arc::new(View::new(&self.node, head.clone(), vault.view.as_deref()));
            if vault.view.replace(view.clone()).is_none() {
                self.metrics.start_vault(head.vault, &self.node.cluster);
            }
            if head.format() == Format::First {
                self.adopt(&mut state, Arc::new(Roster::of_main(head, None)));
            }
            self.metrics.moved_to(head);
            // There may be no receiver.
            let _ = self.views.send(view);
            self.news.send_replace(());
        }
        true
    }

    pub(crate) fn learn_roster(&self, server: Party, certified: &Certified<Roster>) -> bool {
        let roster = &certified.part;
        let is_current = self.roster.borrow().as_ref() == Some(roster);
        if !is_current && !self.state().rosters.knows(roster) && !self.check(server, certified) {
            return false;
        }
        let mut state = self.state();
        if self.is_later(roster)
            && state.rosters.note(server, roster, self.node.cluster.witnesses())
        {
            self.adopt(&mut state, roster.clone());
            self.news.send_replace(());
        }
        true
    }

    /// Whether the proof is good. If not, the server is named.
    fn check(&self, server: Party, certified: &Certified<impl Part>) -> bool {
        let genuine = certified.is_genuine(&self.node.cluster);
        if !genuine {
            self.name_liars(server.into());
        }
        genuine
    }

    fn adopt(&self, state: &mut State, roster: Arc<Roster>) {
        if self.is_later(&roster) {
            for (vault, _) in state.vaults.extract_if(.., |vault, _| roster.deleted.contains(vault))
            {
                self.metrics.end_vault(vault, &self.node.cluster);
            }
            self.roster.send_replace(Some(roster));
        }
    }

    fn is_later(&self, roster: &Roster) -> bool {
        self.roster.borrow().as_ref().is_none_or(|known| known.version < roster.version)
    }

    pub(crate) fn is_deleted(&self, vault: VaultName) -> bool {
        self.roster.borrow().as_ref().is_some_and(|roster| roster.deleted.contains(&vault))
    }
}
