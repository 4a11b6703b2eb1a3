//! How much of the log is kept.

use blindwall_protocol::certified::Proof;
use blindwall_protocol::update::{Command, Update};
use blindwall_protocol::{Format, VaultName, Version};

use crate::state::History;
use crate::state::samples::{Sample, deal, dealing, patch};

struct Log {
    sample: Sample,
    history: History,
}

impl Log {
    fn new() -> Self {
        let sample = Sample::with_partner();
        Self { history: History::starting_at(sample.state.clone(), Proof::Genesis), sample }
    }

    fn decide(&mut self, signer: &str, vault: &str, command: Command) {
        let update: Update = self.sample.order(signer, vault, command);
        self.sample = self.sample.after(&update).unwrap();
        self.history.push(self.sample.state.clone(), Proof::Genesis, update.vault(), 1);
    }

    /// The partner's version at the height that it prunes to, if every server has all of that vault
    /// and some has `main` only at this version.
    fn prune(&mut self, main: u64) -> Option<u64> {
        let oldest = |vault: VaultName| Version(if vault.is_main() { main } else { u64::MAX });
        Some(
            self.history
                .prune(oldest, |_| false)?
                .state
                .head("partner".parse().unwrap())?
                .version
                .0,
        )
    }
}

#[test]
fn one_vaults_deal_does_not_prune_a_patch_that_a_server_needs_of_another() {
    let mut log = Log::new();
    log.decide("admin-1", "main", patch(vec![]));
    log.decide("contributor-1", "partner", dealing(deal(Format::Second, 9, &["contributor-1"])));
    assert_eq!(log.prune(2), None);
    assert_eq!(log.prune(3), Some(2));
    assert_eq!(log.prune(3), None);
}

#[test]
fn a_server_that_is_down_keeps_only_so_much_from_being_pruned() {
    let mut log = Log::new();
    log.decide("admin-1", "main", patch(vec![]));
    (0..280).for_each(|_| log.decide("contributor-1", "partner", patch(vec![])));
    assert_eq!(log.prune(2), Some(281), "the patch is too old to keep, and no other is needed");

    (0..31).for_each(|_| log.decide("contributor-1", "partner", patch(vec![])));
    assert_eq!(log.prune(2), None, "it is too soon for another snapshot");
}
