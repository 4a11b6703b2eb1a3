//! Moving forward to the heads and rosters that enough servers have announced.

use std::sync::{Arc, MutexGuard};
use std::time::Instant;

use blindwall_mpc::Party;
use blindwall_protocol::budget::Spending;
use blindwall_protocol::certified::{Certified, Part};
use blindwall_protocol::head::Head;
use blindwall_protocol::lineage::{Astray, Ratified};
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
        let mut state = self.state_without_retired();
        if self.is_deleted(head.vault) && !state.rosters.is_in_doubt() {
            return true;
        }
        let vault = state.vaults.entry(head.vault).or_insert_with(|| Followed {
            view: None,
            heads: Witnessed::default(),
            spending: Spending::new(0, Instant::now()),
        });
        let current = vault.view.as_ref().map(|view| view.head());
        if vault.heads.hear(&self.node.cluster, server, certified, current) {
            let view = Arc::new(View::new(&self.node, head.clone(), vault.view.as_deref()));
            if vault.view.replace(view.clone()).is_none() {
                self.metrics.start_vault(head.vault, &self.node.cluster);
            }
            if head.format() == Format::First {
                let roster = Roster::of_main(&self.node.cluster, head);
                if self.is_later(&roster) {
                    self.adopt(&mut state, roster.into());
                }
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
        let mut state = self.state_without_retired();
        let current = self.roster.borrow().clone();
        if state.rosters.hear(&self.node.cluster, server, certified, current.as_deref()) {
            self.adopt(&mut state, roster.clone());
            self.news.send_replace(());
        }
        true
    }

    /// False if the amendments are forged. Genuine ones that part from ours are never taken, as
    /// retired servers could have made them.
    pub(crate) fn learn_lineage(&self, server: Party, amendments: &[Arc<Ratified>]) -> bool {
        match self.node.learn(amendments) {
            Ok(()) => true,
            Err(astray @ Astray::Forked) => {
                if !std::mem::replace(&mut self.state().has_seen_fork, true) {
                    tracing::warn!(server = server.id(), "{astray}");
                }
                true
            }
            Err(Astray::Forged) => {
                self.name_liars(server.into());
                false
            }
        }
    }

    /// The state, in which nothing rests firmly on the word of a server that has been retired.
    fn state_without_retired(&self) -> MutexGuard<'_, State> {
        let mut state = self.state();
        let latest = self.node.lineage().validators().clone();
        let before = std::mem::replace(&mut state.validators, latest.clone());
        let keys = self.node.cluster.parties().zip(before.keys.iter().zip(&latest.keys));
        for (server, _) in keys.filter(|(_, (before, now))| before != now) {
            state.rosters.retire(server);
            state.vaults.values_mut().for_each(|vault| vault.heads.retire(server));
        }
        state
    }

    /// Whether the proof is good. If not, the server is named.
    fn check(&self, server: Party, certified: &Certified<impl Part>) -> bool {
        let genuine = certified.is_genuine(&self.node.cluster, &self.node.lineage());
        if !genuine {
            self.name_liars(server.into());
        }
        genuine
    }

    fn adopt(&self, state: &mut State, roster: Arc<Roster>) {
        for (vault, _) in state.vaults.extract_if(.., |vault, _| roster.deleted.contains(vault)) {
            self.metrics.end_vault(vault, &self.node.cluster);
        }
        self.roster.send_replace(Some(roster));
    }

    fn is_later(&self, roster: &Roster) -> bool {
        self.roster.borrow().as_ref().is_none_or(|known| known.version < roster.version)
    }

    pub(crate) fn is_deleted(&self, vault: VaultName) -> bool {
        self.roster.borrow().as_ref().is_some_and(|roster| roster.deleted.contains(&vault))
    }
}
