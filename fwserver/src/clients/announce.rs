//! What a client is told unasked: each new roster and version, and the heartbeat.

use std::collections::BTreeMap;

use blindwall_protocol::dialect::Dialect;
use blindwall_protocol::message::{HEARTBEAT, Refusal, ServerMessage, Status, VaultStatus};
use blindwall_protocol::rights::Access;
use blindwall_protocol::{Format, VaultName, Version};

use super::connection::Connection;
use crate::threads::lock;
use crate::vaults::Vault;

/// What one client has been told so far.
#[derive(Default)]
struct Told {
    roster: Option<Version>,
    heads: BTreeMap<VaultName, Version>,
    status: Option<Status>,
}

impl Connection {
    /// Runs until the caller must go, and says why.
    pub(super) async fn announce(&self) -> Refusal {
        let mut decisions = self.clients.decisions.clone();
        let mut vaults = self.clients.vaults.watch();
        let mut told = Told::default();
        let mut heartbeat = tokio::time::interval(HEARTBEAT);
        heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        heartbeat.reset();
        loop {
            if let Err(unseated) = self.clients.has_seat() {
                self.clients.show_lineage(&self.outbox, &self.shown);
                return unseated;
            }
            let roster = decisions.borrow_and_update().roster().clone();
            if told.roster.replace(roster.version) != Some(roster.version) {
                match (roster.format, self.outbox.dialect()) {
                    _ if !roster.has(&self.member) => return Refusal::NotEnrolled,
                    (Format::First, _) => {}
                    (Format::Second, Dialect::First) => return Refusal::WrongFormat,
                    (Format::Second, Dialect::Second) => {
                        self.send(ServerMessage::Roster(roster.clone()))
                    }
                }
            }
            let running = vaults.borrow_and_update().clone();
            let budget = roster.enrolled(self.member.name).and_then(|enrolled| enrolled.budget);
            let shown = running
                .values()
                .filter(|vault| self.announce_heads(vault, &mut told) || vault.name.is_main());
            let statuses = shown.map(|vault| VaultStatus {
                vault: vault.name,
                shares: vault.store.state(),
                spent: self.clients.budgets.spent(self.member.name, vault.name, budget),
            });
            let status = Status {
                vaults: statuses.collect(),
                unlinked: self.clients.links.others() - self.clients.links.linked(),
                accused: std::mem::take(&mut *lock(&self.accused)),
            };
            // Most news is about other members' vaults.
            if told.status.as_ref() != Some(&status) || !status.accused.is_empty() {
                if self.rights.owns_vaults {
                    self.send(ServerMessage::Clock(blindwall_node::unix_millis()));
                }
                self.send(ServerMessage::Status(told.status.insert(status).clone()));
            }
            tokio::select! {
                Ok(()) = decisions.changed() => {}
                _ = vaults.changed() => {}
                _ = heartbeat.tick() => told.status = None,
            }
        }
    }

    /// Sends a vault's new versions. False if the caller may not see them.
    fn announce_heads(&self, vault: &Vault, told: &mut Told) -> bool {
        let applied = vault.store.version();
        let chain = vault.chain.borrow();
        if !self.rights.sees_all_vaults && chain.head().deal.access(&self.member) != Access::Owner {
            return false;
        }
        // An owner builds on what is decided. A gateway must not move to where nobody can answer.
        let is_ready = |version| self.rights.owns_vaults || Some(version) <= applied;
        let announced = told.heads.get(&vault.name).copied();
        let ready = chain.heads().rev().skip_while(|certified| !is_ready(certified.version));
        let unheard = ready.take_while(|certified| Some(certified.version) > announced);
        // A new connection needs only the latest.
        let news: Vec<_> = unheard.take(if announced.is_some() { usize::MAX } else { 1 }).collect();
        for certified in news.into_iter().rev() {
            told.heads.insert(vault.name, certified.version);
            self.send(ServerMessage::Head(certified.clone()));
        }
        true
    }
}
