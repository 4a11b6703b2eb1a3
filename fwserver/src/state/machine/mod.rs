//! The log's state machine: which updates are valid, and the public state that each one makes.
//! It reads no clock and no share, so every honest server computes the same.

mod orders;

use std::collections::BTreeMap;
use std::sync::Arc;

use blindwall_protocol::certified::{Part, Proof, Root};
use blindwall_protocol::charter::Amendment;
use blindwall_protocol::chronicle::{Chronicle, Deed};
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::commit::Commit;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::head::Head;
use blindwall_protocol::identity::Name;
use blindwall_protocol::motion::Motion;
use blindwall_protocol::rights::Access;
use blindwall_protocol::roster::Roster;
use blindwall_protocol::update::{Command, Order, Update};
use blindwall_protocol::{Digest, Format, VaultName, encode, release_1};

use super::{Timers, VaultState, approvals, motions, require};

/// Why an update cannot follow a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("no member that may do so signed it to follow this state")]
    Unsigned,
    #[error("it was built on another version")]
    WrongBase,
    #[error(transparent)]
    Malformed(#[from] Flaw),
}

/// Everything public at one height of the log. Its parts are shared, so a copy is cheap.
#[derive(Clone, Debug)]
pub struct State {
    roster: Arc<Roster>,
    roster_digest: Digest,
    chronicle: Arc<Chronicle>,
    chronicle_digest: Digest,
    vaults: BTreeMap<VaultName, VaultState>,
    /// The amendment that the update to this state made, if any. It is no part of the state.
    pub amendment: Option<Arc<Amendment>>,
}

impl State {
    pub fn new(
        roster: Arc<Roster>,
        chronicle: Arc<Chronicle>,
        vaults: impl IntoIterator<Item = VaultState>,
    ) -> Self {
        let vaults = vaults.into_iter().map(|vault| (vault.head.vault, vault)).collect();
        Self {
            roster_digest: roster.digest(),
            roster,
            chronicle_digest: digest_of(&chronicle),
            chronicle,
            vaults,
            amendment: None,
        }
    }

    pub fn genesis(cluster: &Cluster) -> Self {
        let main = VaultState::new(cluster.genesis().into(), Timers::default());
        Self::new(cluster.genesis_roster().into(), Arc::default(), [main])
    }

    pub fn roster(&self) -> &Arc<Roster> {
        &self.roster
    }

    pub fn chronicle(&self) -> &Arc<Chronicle> {
        &self.chronicle
    }

    pub fn vaults(&self) -> &BTreeMap<VaultName, VaultState> {
        &self.vaults
    }

    pub fn head(&self, vault: VaultName) -> Option<&Head> {
        Some(&self.vaults.get(&vault)?.head)
    }

    pub fn main(&self) -> &VaultState {
        &self.vaults[&VaultName::MAIN]
    }

    /// What the servers vote on, beside the update that made this state.
    pub fn summary(&self, update: Digest) -> Vec<u8> {
        release_1::summary(&self.main().head).unwrap_or_else(|| self.root(update).summary())
    }

    /// What proves each part of this state, once that update is decided.
    pub fn proof(&self, update: Digest, commit: Commit) -> Proof {
        match self.roster.format {
            Format::First => Proof::Alone(commit),
            Format::Second => Proof::Within(self.root(update).into(), commit),
        }
    }

    pub fn root(&self, update: Digest) -> Root {
        let heads = self.vaults.values().map(VaultState::digest);
        let parts = [self.roster_digest, self.chronicle_digest].into_iter().chain(heads).collect();
        Root { update, charter: self.roster.charter.digest, parts }
    }

    /// Whether an update can never again be valid, because it or another has taken its place.
    pub fn has_passed(&self, update: &Update) -> bool {
        match update {
            Update::Order { order, .. } => {
                self.head(order.vault).is_some_and(|head| order.is_outdated(head))
            }
            Update::Motion { motion, .. } => motion.base < self.roster.version,
            Update::Lapse { .. } => false,
        }
    }

    /// Whether this state is as recent as the one that an update was built on.
    pub fn has_reached(&self, update: &Update) -> bool {
        match update {
            Update::Order { order, .. } => {
                order.roster <= self.roster.version
                    && self.head(order.vault).is_none_or(|head| order.base <= head.version)
            }
            Update::Motion { motion, .. } => {
                motion.base <= self.roster.version
                    && motion.main.is_none_or(|(version, _)| version <= self.main().head.version)
            }
            Update::Lapse { .. } => true,
        }
    }

    /// The state after an update, whose body has this digest.
    pub fn next(
        &self,
        cluster: &Cluster,
        update: &Update,
        digest: Digest,
    ) -> Result<Self, Invalid> {
        require(self.has_reached(update) && !self.has_passed(update), Invalid::WrongBase)?;
        let is_deal = matches!(
            update,
            Update::Order { order: Order { command: Command::Deal { .. }, .. }, .. }
        );
        let is_upgrade = is_deal && update.format() > self.roster.format;
        require(is_upgrade || update.format() == self.roster.format, Flaw::WrongFormat)?;

        let mut next = Self { amendment: None, ..self.clone() };
        match update {
            Update::Lapse { vault, through, .. } => {
                next.put(self.vault(*vault)?.lapse(*through, digest)?);
            }
            Update::Order { signer, order, signature } => {
                let head = &self.vault(order.vault)?.head;
                let signed = self.roster.enrolled(*signer).is_some_and(|owner| {
                    head.deal.access(&owner.member) == Access::Owner
                        && owner.member.signed(&order.to_sign(cluster.id(), head), signature)
                });
                require(signed, Invalid::Unsigned)?;
                next.take_order(cluster, *signer, order, digest)?;
            }
            Update::Motion { signer, motion, signature } => {
                require(self.is_moved_by(cluster, *signer, motion, signature), Invalid::Unsigned)?;
                require(motion.fits(&self.main().head), Flaw::MainChanged)?;
                next.weigh(cluster, *signer, motion, digest)?;
            }
        }
        Ok(next)
    }

    fn is_moved_by(
        &self,
        cluster: &Cluster,
        signer: Name,
        motion: &Motion,
        signature: &[u8; 64],
    ) -> bool {
        let admin = self.roster.enrolled(signer).filter(|_| signer.role.rights().governs);
        admin.is_some_and(|admin| {
            admin.member.signed(&motion.to_sign(cluster.id(), &self.roster), signature)
        })
    }

    /// Counts a motion as one approval, and makes its change if that is enough.
    fn weigh(
        &mut self,
        cluster: &Cluster,
        signer: Name,
        motion: &Motion,
        digest: Digest,
    ) -> Result<(), Invalid> {
        let Motion { change, time, .. } = motion;
        let before = Roster {
            version: self.roster.version.next(),
            update: digest,
            ..Roster::clone(&self.roster)
        };
        // What could not be done is not kept for later either.
        let mut after = before.clone();
        let created =
            motions::carry(&mut after, change, &self.main().head, cluster.choices().budget)?;

        let mover = &before.enrolled(signer).ok_or(Invalid::Unsigned)?.member;
        let owns =
            |vault| self.head(vault).is_some_and(|head| head.deal.access(mover) == Access::Owner);
        let needed =
            if before.guards(change, owns) { before.charter.approvals_needed() } else { 1 };
        let pending = approvals::count(&before, mover, motion)?;
        if pending.approvers.len() < needed {
            self.set_roster(approvals::keep(before, pending)?);
            self.record(*time, signer, Deed::Approved(change.clone()));
            return Ok(());
        }

        self.amendment = approvals::settle(&mut after, pending)?.map(Arc::new);
        created
            .into_iter()
            .for_each(|head| self.put(VaultState::new(head.into(), Timers::default())));
        self.vaults.retain(|&name, _| after.vault(name).is_some());
        self.set_roster(after);
        self.record(*time, signer, Deed::Changed(change.clone()));
        Ok(())
    }

    /// Format 1 keeps no chronicle.
    fn record(&mut self, time: u64, signer: Name, deed: Deed) {
        if self.roster.format > Format::First {
            Arc::make_mut(&mut self.chronicle).write(time, signer, deed);
            self.chronicle_digest = digest_of(&self.chronicle);
        }
    }

    fn vault(&self, name: VaultName) -> Result<&VaultState, Flaw> {
        self.vaults.get(&name).ok_or(Flaw::NoSuchVault)
    }

    fn put(&mut self, vault: VaultState) {
        self.vaults.insert(vault.head.vault, vault);
    }

    fn set_roster(&mut self, roster: Roster) {
        self.roster_digest = roster.digest();
        self.roster = roster.into();
    }
}

fn digest_of(chronicle: &Chronicle) -> Digest {
    Digest::of(&encode(&("blindwall 2 chronicle", chronicle)))
}
