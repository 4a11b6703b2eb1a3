//! What each motion does to the roster.

use std::collections::BTreeSet;

use blindwall_filter::MAX_ENTRIES;
use blindwall_protocol::budget::Budget;
use blindwall_protocol::deal::{Deal, Holder};
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::head::Head;
use blindwall_protocol::identity::{Member, Name};
use blindwall_protocol::motion::Change;
use blindwall_protocol::rights::{Lookups, Membership};
use blindwall_protocol::roster::{
    Enrolled, MAX_DELETED_VAULTS, MAX_MEMBERS, MAX_VAULTS, Roster, Vault,
};
use blindwall_protocol::{Format, VaultName};

use super::{Invalid, require};

/// Makes a change, apart from the charter, and gives the first head of the vault that it creates, if it does. `budget` is
/// what a new gateway gets.
pub fn carry(
    roster: &mut Roster,
    change: &Change,
    main: &Head,
    budget: Option<Budget>,
) -> Result<Option<Head>, Invalid> {
    match *change {
        Change::Enroll(ref members) => {
            members.iter().try_for_each(|member| enroll(roster, member, budget))?;
        }
        Change::Revoke(ref names) => {
            names.iter().try_for_each(|&name| revoke(roster, name))?;
            require(main.deal.owners().any(|owner| roster.has(owner)), Flaw::NoOwner)?;
        }
        Change::Budget(name, budget) => {
            require(name.role.rights().lookups == Lookups::Budgeted, Flaw::WrongRole)?;
            let index = position(roster, name)?;
            roster.members[index].budget = Some(budget);
        }
        Change::Create { vault, limit, ref owners } => {
            require(main.deal.overrules || main.deal.is_blank(), Flaw::NoOverruling)?;
            return create(roster, vault, limit, owners).map(Some);
        }
        Change::Limit(vault, limit) => other_than_main(roster, vault)?.limit = checked(limit)?,
        Change::Suspend(vault) => other_than_main(roster, vault)?.suspended = true,
        Change::Resume(vault) => other_than_main(roster, vault)?.suspended = false,
        Change::Delete(vault) => {
            other_than_main(roster, vault)?;
            roster.vaults.retain(|other| other.name != vault);
            roster.deleted.push(vault);
        }
        Change::Replace { ref server, .. } => {
            require(
                roster.members.iter().all(|it| it.member.signing != server.signing),
                Flaw::Taken,
            )?;
        }
        // These change only the charter.
        Change::Approvals(_) | Change::Move(..) => {}
    }
    Ok(None)
}

fn enroll(roster: &mut Roster, member: &Member, budget: Option<Budget>) -> Result<(), Invalid> {
    let clashes = |other: &Enrolled| {
        other.member.name == member.name || other.member.signing == member.signing
    };
    require(member.name.role.rights().membership == Membership::Client, Flaw::WrongRole)?;
    require(roster.members.len() < MAX_MEMBERS, Flaw::TooManyMembers)?;
    require(
        !roster.members.iter().any(clashes) && !roster.revoked.contains(&member.name),
        Flaw::Taken,
    )?;
    let charter = &roster.charter;
    let mut servers = charter.seats.iter().map(|seat| &seat.member.signing).chain(&charter.retired);
    require(servers.all(|key| *key != member.signing), Flaw::Taken)?;
    // No owner could deal to all gateways if one had a key that nothing can be sealed to.
    require(member.is_usable(), Flaw::BadKey)?;
    roster.members.push(Enrolled::new(member.clone(), budget));
    Ok(())
}

fn revoke(roster: &mut Roster, name: Name) -> Result<(), Flaw> {
    roster.members.remove(position(roster, name)?);
    roster.revoked.push(name);
    Ok(())
}

fn create(
    roster: &mut Roster,
    name: VaultName,
    limit: u32,
    owners: &[Name],
) -> Result<Head, Invalid> {
    require(roster.vault(name).is_none() && !roster.deleted.contains(&name), Flaw::Taken)?;
    let has_room = roster.vaults.len() < MAX_VAULTS && roster.deleted.len() < MAX_DELETED_VAULTS;
    require(has_room, Flaw::TooManyVaults)?;
    require(!owners.is_empty(), Flaw::NoOwner)?;

    let mut holders = Vec::new();
    for &owner in BTreeSet::from_iter(owners) {
        require(owner.role.rights().owns_vaults, Flaw::WrongRole)?;
        let index = position(roster, owner)?;
        let enrolled = &mut roster.members[index];
        holders.push(Holder::of_blank(enrolled.member.clone()));
        // An admin's default stays `main`.
        if !owner.role.rights().governs {
            enrolled.home.get_or_insert(name);
        }
    }
    let head = Head::genesis(name, Deal::blank(Format::Second, holders));
    roster.vaults.push(Vault { name, limit: checked(limit)?, suspended: false });
    Ok(head)
}

fn position(roster: &Roster, name: Name) -> Result<usize, Flaw> {
    roster.members.iter().position(|it| it.member.name == name).ok_or(Flaw::NoSuchMember)
}

fn other_than_main(roster: &mut Roster, name: VaultName) -> Result<&mut Vault, Flaw> {
    if name.is_main() {
        return Err(Flaw::Main);
    }
    roster.vaults.iter_mut().find(|vault| vault.name == name).ok_or(Flaw::NoSuchVault)
}

fn checked(limit: u32) -> Result<u32, Flaw> {
    (1..=MAX_ENTRIES).contains(&limit).then_some(limit).ok_or(Flaw::TooLarge)
}
