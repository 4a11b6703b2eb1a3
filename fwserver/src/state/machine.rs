//! The log's state machine: which updates are valid, and the public state that each one makes.
//! It reads no clock and no share, so every honest server computes the same.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use blindwall_protocol::certified::{Part, Proof, Root};
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::commit::Commit;
use blindwall_protocol::deal::{Deal, Holder};
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::head::Head;
use blindwall_protocol::identity::Name;
use blindwall_protocol::motion::{Change, Motion};
use blindwall_protocol::rights::{Access, Membership};
use blindwall_protocol::roster::{MAX_MEMBERS, Roster};
use blindwall_protocol::update::{Command, MAX_PATCH_SHARES, Order, Update};
use blindwall_protocol::{Digest, Format, VaultName, release_1};

use super::{Timers, VaultState, motions, require};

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
    vaults: BTreeMap<VaultName, VaultState>,
}

impl State {
    pub fn new(roster: Arc<Roster>, vaults: impl IntoIterator<Item = VaultState>) -> Self {
        let vaults = vaults.into_iter().map(|vault| (vault.head.vault, vault)).collect();
        Self { roster_digest: roster.digest(), roster, vaults }
    }

    pub fn genesis(cluster: &Cluster) -> Self {
        let main = VaultState::new(cluster.genesis().into(), Timers::default());
        Self::new(cluster.genesis_roster().into(), [main])
    }

    pub fn roster(&self) -> &Arc<Roster> {
        &self.roster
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
        Root { update, parts: [self.roster_digest].into_iter().chain(heads).collect() }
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

        let mut next = self.clone();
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
                require(is_light(order, cluster), Flaw::TooLarge)?;
                next.obey(order, digest)?;
                next.settle_home(*signer, order.vault, digest);
            }
            Update::Motion { signer, motion, signature } => {
                require(self.is_moved_by(cluster, *signer, motion, signature), Invalid::Unsigned)?;
                require(motion.fits(&self.main().head), Flaw::MainChanged)?;
                next.carry(cluster, &motion.change, digest)?;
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

    fn obey(&mut self, order: &Order, digest: Digest) -> Result<(), Invalid> {
        let vault = self.vault(order.vault)?.obey(&order.command, digest)?;
        let head = vault.head.clone();
        self.put(vault);
        match &order.command {
            Command::Pause(_) | Command::Patch(_) => Ok(()),
            Command::Deal { deal, .. } => {
                require(deal.layout.format == order.format, Flaw::WrongFormat)?;
                self.check_deal(order.vault, deal)?;
                if self.roster.format == Format::First {
                    require(deal.holders.len() <= release_1::MAX_MEMBERS, Flaw::TooLarge)?;
                    self.set_roster(Roster::of_main(&head, None));
                }
                self.check_holders(&head, &deal.holders)
            }
            Command::Grant(holders) => self.check_holders(&head, holders),
        }
    }

    fn check_deal(&self, vault: VaultName, deal: &Deal) -> Result<(), Invalid> {
        let limit = self.roster.vault(vault).ok_or(Flaw::NoSuchVault)?.limit;
        require(deal.layout.is_within(limit), Flaw::OverVaultLimit)?;
        require(deal.owners().next().is_some(), Flaw::NoOwner)?;
        match vault.is_main() {
            true => require(deal.overrules || self.vaults.len() == 1, Flaw::NoOverruling),
            false => require(!deal.overrules, Flaw::WrongRole),
        }
    }

    /// Checks the holders that an order brought into a head. They must all be enrolled now, so a
    /// deal that was staged before a revocation cannot commit after it.
    fn check_holders(&self, head: &Head, new: &[Holder]) -> Result<(), Invalid> {
        let all = &head.deal.holders;
        require(
            all.len() <= MAX_MEMBERS && new.iter().all(Holder::is_within_limits),
            Flaw::TooLarge,
        )?;
        let names: BTreeSet<Name> = head.deal.members().map(|member| member.name).collect();
        require(names.len() == all.len(), Flaw::Taken)?;
        for member in new.iter().map(|holder| &holder.member) {
            let rights = member.name.role.rights();
            let may_hold = rights.governs || !(rights.owns_vaults && head.vault.is_main());
            require(rights.membership == Membership::Client && may_hold, Flaw::WrongRole)?;
            require(self.roster.has(member), Flaw::NoSuchMember)?;
        }
        Ok(())
    }

    /// Makes a vault the default of an owner that has just used it, and has no other. Merely being
    /// granted one must not, or any owner could take over a newcomer's feeds.
    fn settle_home(&mut self, owner: Name, vault: VaultName, digest: Digest) {
        let index = self.roster.members.iter().position(|enrolled| {
            enrolled.member.name == owner
                && enrolled.home.is_none()
                && self.main().head.deal.access(&enrolled.member) != Access::Owner
        });
        if let Some(index) = index.filter(|_| !vault.is_main()) {
            let mut roster = Roster::clone(&self.roster);
            roster.members[index].home = Some(vault);
            self.set_roster(Roster { version: roster.version.next(), update: digest, ..roster });
        }
    }

    fn carry(&mut self, cluster: &Cluster, change: &Change, digest: Digest) -> Result<(), Invalid> {
        let version = self.roster.version.next();
        let mut roster = Roster { version, update: digest, ..Roster::clone(&self.roster) };
        let created =
            motions::carry(&mut roster, change, &self.main().head, cluster.choices().budget)?;
        if let Some(head) = created {
            self.put(VaultState::new(head.into(), Timers::default()));
        }
        self.vaults.retain(|&name, _| roster.vault(name).is_some());
        self.set_roster(roster);
        Ok(())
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

/// Whether an order seals no more to the servers than it may. Release 1 set no such limit.
fn is_light(order: &Order, cluster: &Cluster) -> bool {
    let (Format::Second, Command::Patch(patch)) = (order.format, &order.command) else {
        return true;
    };
    patch.shares.len() <= cluster.scheme.parties()
        && patch.shares.iter().all(|sealed| sealed.size() <= MAX_PATCH_SHARES)
}
