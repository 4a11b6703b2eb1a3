//! What an owner's order must satisfy beyond its own vault, and what it changes there.

use std::collections::BTreeSet;

use blindwall_protocol::charter::Amendment;
use blindwall_protocol::chronicle::Deed;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::deal::{Deal, Holder};
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::head::Head;
use blindwall_protocol::identity::Name;
use blindwall_protocol::rights::{Access, Membership};
use blindwall_protocol::roster::{MAX_MEMBERS, Roster};
use blindwall_protocol::update::{Command, MAX_PATCH_SHARES, Order};
use blindwall_protocol::{Digest, Format, VaultName, release_1, seeds};

use super::{Invalid, State};
use crate::state::require;

impl State {
    /// Takes an order whose signature has been checked.
    pub(super) fn take_order(
        &mut self,
        cluster: &Cluster,
        signer: Name,
        order: &Order,
        digest: Digest,
    ) -> Result<(), Invalid> {
        require(is_light(order, cluster), Flaw::TooLarge)?;
        let deeds = deeds(order, &self.vault(order.vault)?.head);
        self.obey(cluster, order, digest)?;
        deeds.into_iter().for_each(|deed| self.record(order.time, signer, deed));
        self.settle_home(signer, order.vault, digest);
        Ok(())
    }

    fn obey(&mut self, cluster: &Cluster, order: &Order, digest: Digest) -> Result<(), Invalid> {
        let vault = self.vault(order.vault)?.obey(&order.command, digest)?;
        let head = vault.head.clone();
        self.put(vault);
        match &order.command {
            Command::Pause(_) => Ok(()),
            Command::Patch(_) => self.check_servers(&head.deal),
            Command::Deal { deal, .. } => {
                require(deal.layout.format == order.format, Flaw::WrongFormat)?;
                self.check_deal(cluster, order.vault, deal)?;
                if self.roster.format == Format::First {
                    require(deal.holders.len() <= release_1::MAX_MEMBERS, Flaw::TooLarge)?;
                    self.follow_first_format(cluster, &head)?;
                }
                self.check_holders(&head, &deal.holders)
            }
            Command::Grant(holders) => self.check_holders(&head, holders),
        }
    }

    /// After a deal in format 1 the roster is its holders. If that deal was the upgrade, the charter
    /// starts to follow the admins among them.
    fn follow_first_format(&mut self, cluster: &Cluster, main: &Head) -> Result<(), Invalid> {
        let mut roster = Roster::of_main(cluster, main);
        if roster.format > Format::First {
            let admins = main.deal.members().filter(|member| member.name.role.rights().governs);
            let amendment = Amendment::Upgrade(admins.cloned().collect());
            roster.charter = roster.charter.amended(&amendment)?;
            self.amendment = Some(amendment.into());
        }
        self.set_roster(roster);
        Ok(())
    }

    /// Nothing may be shared to, or beside the shares of, a server that has since been replaced.
    fn check_servers(&self, deal: &Deal) -> Result<(), Invalid> {
        require(!deal.is_known_to_retired(&self.roster.charter), Flaw::ServerReplaced)
    }

    fn check_deal(&self, cluster: &Cluster, vault: VaultName, deal: &Deal) -> Result<(), Invalid> {
        self.check_servers(deal)?;
        let seeds = cluster.seeds(deal.layout.format);
        let digests = if seeds > 0 { seeds::pairs(cluster.scheme.parties()) } else { 0 };
        require((deal.layout.seeds, deal.seed_digests.len()) == (seeds, digests), Flaw::BadSeeds)?;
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
}

/// Whether an order seals no more to the servers than it may. Release 1 set no such limit.
fn is_light(order: &Order, cluster: &Cluster) -> bool {
    let (Format::Second, Command::Patch(patch)) = (order.format, &order.command) else {
        return true;
    };
    patch.shares.len() <= cluster.scheme.parties()
        && patch.shares.iter().all(|sealed| sealed.size() <= MAX_PATCH_SHARES)
}

/// What the chronicle should say of an order that follows `head`.
fn deeds(order: &Order, head: &Head) -> Vec<Deed> {
    let vault = order.vault;
    match &order.command {
        Command::Pause(_) => Vec::new(),
        Command::Patch(_) => vec![Deed::Patched(vault, 1)],
        Command::Grant(holders) => {
            vec![Deed::Granted(vault, holders.iter().map(|it| it.member.name).collect())]
        }
        Command::Deal { deal, .. } => {
            let beyond = |one: &Deal, other: &Deal| -> Vec<Name> {
                let others: BTreeSet<_> = other.owners().map(|owner| owner.name).collect();
                one.owners().map(|owner| owner.name).filter(|name| !others.contains(name)).collect()
            };
            let added = Some(beyond(deal, &head.deal)).filter(|added| !added.is_empty());
            let granted = added.map(|added| Deed::Granted(vault, added));
            [Deed::Dealt(vault, beyond(&head.deal, deal))].into_iter().chain(granted).collect()
        }
    }
}
