//! What the log has decided, as it is shown to the rest of the server.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use blindwall_protocol::VaultName;
use blindwall_protocol::certified::{Certified, Proof};
use blindwall_protocol::roster::Roster;
use tokio::sync::watch;

use crate::state::{Chain, Decided, State, VaultState, Work};

/// The rosters kept, so that an admin can be told what became of its motion.
const ROSTERS: usize = 64;

pub struct Decisions {
    pub state: State,
    /// Oldest first. It is never empty.
    pub rosters: VecDeque<Arc<Certified<Roster>>>,
    /// One for each vault, so that an update wakes only that vault's applier.
    pub chains: BTreeMap<VaultName, watch::Sender<Chain>>,
}

impl Decisions {
    pub fn new(genesis: State) -> Self {
        let mut decisions =
            Self { state: genesis.clone(), rosters: VecDeque::new(), chains: BTreeMap::new() };
        decisions.move_to(genesis, &Proof::Genesis, None);
        decisions
    }

    pub fn roster(&self) -> &Arc<Certified<Roster>> {
        self.rosters.back().expect("there is always a roster")
    }

    /// Shows a later state. `work` leads there, if it is the very next one and changes a vault.
    pub(super) fn move_to(&mut self, state: State, proof: &Proof, mut work: Option<Work>) {
        if self.rosters.back().is_none_or(|latest| latest.version != state.roster().version) {
            if self.rosters.len() == ROSTERS {
                self.rosters.pop_front();
            }
            let certified = Certified { part: state.roster().clone(), proof: proof.clone() };
            self.rosters.push_back(certified.into());
        }
        self.chains.retain(|name, _| state.vaults().contains_key(name));
        for (&name, VaultState { head, timers, .. }) in state.vaults() {
            let chain = self.chains.get(&name);
            if chain.is_some_and(|chain| chain.borrow().latest().certified.part == *head) {
                continue;
            }
            let certified = Arc::new(Certified { part: head.clone(), proof: proof.clone() });
            let timers = timers.clone();
            match (chain, work.take()) {
                (Some(chain), Some(work)) => {
                    chain.send_modify(|chain| chain.push(Decided { certified, timers, work }))
                }
                (Some(chain), None) => {
                    drop(chain.send_replace(Chain::starting_at(certified, timers)))
                }
                (None, _) => {
                    self.chains
                        .insert(name, watch::Sender::new(Chain::starting_at(certified, timers)));
                }
            }
        }
        self.state = state;
    }
}

#[cfg(test)]
mod tests {
    use blindwall_protocol::Format;
    use blindwall_protocol::update::Command;

    use super::*;
    use crate::state::samples::{Sample, deal, timer};

    /// A lapse names no version, and an owner can give a later timer the same id.
    #[test]
    fn a_snapshot_moves_a_vault_whose_last_update_looks_the_same() {
        let lapsed = |sample: &Sample, id| {
            let dealing = Command::Deal {
                deal: deal(Format::Second, id, &["admin-1"]).into(),
                timers: vec![timer(5)],
            };
            let dealt = sample.ordered("admin-1", "main", dealing).unwrap();
            dealt.after(&dealt.state.main().due(5).unwrap()).unwrap()
        };
        let first = lapsed(&Sample::new(Format::Second), 2);
        let second = lapsed(&first, 3);
        assert_eq!(first.state.main().head.update, second.state.main().head.update);

        let mut decisions = Decisions::new(first.state);
        decisions.move_to(second.state.clone(), &Proof::Genesis, None);
        assert_eq!(decisions.chains[&VaultName::MAIN].borrow().head(), &*second.state.main().head);
    }
}
