//! Who changed what, and when. It outlasts the log, which is pruned, and holds no rule.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::VaultName;
use crate::identity::Name;
use crate::motion::Change;

/// The most bytes of records, which is about 2,500 of them.
const MAX_BYTES: usize = 96 << 10;

/// One member's patches of a vault share a record for this many milliseconds.
const RUN: u64 = 60 * 60 * 1000;

/// The recent records, oldest first. It is part of the agreed state, so a new server has it too.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Chronicle {
    records: Vec<Record>,
    written: u64,
}

/// One thing that one member did.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Record {
    /// It rises in the order of the log.
    pub serial: u64,
    /// In Unix milliseconds, as the member read it from the servers' clocks. Nobody checks it.
    pub time: u64,
    /// The member.
    pub signer: Name,
    /// What it did.
    pub deed: Deed,
}

/// What a [`Record`] tells.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Deed {
    /// This many patches, from the record's time on.
    Patched(VaultName, u32),
    /// A deal, which left these owners out.
    Dealt(VaultName, Vec<Name>),
    /// It gave the vault's keys to these members, by a grant or in a deal.
    Granted(VaultName, Vec<Name>),
    /// It approved a change that then still waited for others.
    Approved(Change),
    /// Its approval made a change take effect.
    Changed(Change),
}

/// The records that compete with one another for room.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Vault(VaultName),
    Charter,
    /// One admin's changes of other members, and then the rest of its motions.
    Members(Name),
    Settings(Name),
}

impl Record {
    fn subject(&self) -> Subject {
        match &self.deed {
            Deed::Patched(vault, _) | Deed::Dealt(vault, _) | Deed::Granted(vault, _) => {
                Subject::Vault(*vault)
            }
            Deed::Changed(change) if change.amends_charter() => Subject::Charter,
            Deed::Changed(change) if change.changes_membership() => Subject::Members(self.signer),
            Deed::Changed(_) | Deed::Approved(_) => Subject::Settings(self.signer),
        }
    }
}

impl Deed {
    /// The vault whose owner did it. None for a motion.
    pub fn vault(&self) -> Option<VaultName> {
        match self {
            Self::Patched(vault, _) | Self::Dealt(vault, _) | Self::Granted(vault, _) => {
                Some(*vault)
            }
            Self::Approved(_) | Self::Changed(_) => None,
        }
    }
}

impl Chronicle {
    /// Oldest first.
    pub fn records(&self) -> &[Record] {
        &self.records
    }

    /// Adds a record. When there is no room, the subject that takes up the most loses its oldest, so
    /// a busy member cannot push out the record of anything else.
    pub fn write(&mut self, time: u64, signer: Name, deed: Deed) {
        if let Deed::Patched(vault, more) = deed
            && let Some(count) = self.run_of_patches(vault, signer, time)
        {
            *count = count.saturating_add(more);
            return;
        }
        self.written += 1;
        self.records.push(Record { serial: self.written, time, signer, deed });

        let size = |record: &Record| borsh::object_length(record).unwrap_or(MAX_BYTES);
        let mut sizes = BTreeMap::<_, usize>::new();
        self.records.iter().for_each(|it| *sizes.entry(it.subject()).or_default() += size(it));
        while sizes.values().sum::<usize>() > MAX_BYTES
            && let Some((subject, bytes)) = sizes.iter_mut().max_by_key(|(_, bytes)| **bytes)
            && let Some(oldest) = self.records.iter().position(|it| it.subject() == *subject)
        {
            *bytes -= size(&self.records.remove(oldest));
        }
    }

    /// The count of a member's latest patches, unless the vault has had something else since.
    fn run_of_patches(&mut self, vault: VaultName, signer: Name, time: u64) -> Option<&mut u32> {
        let of_vault = self.records.iter_mut().rev().filter(|it| it.deed.vault() == Some(vault));
        let patches = of_vault.map_while(|record| match &mut record.deed {
            Deed::Patched(_, count) => Some((record.signer, record.time, count)),
            _ => None,
        });
        let mut own = patches.filter(|(other, ..)| *other == signer);
        own.next().filter(|(_, since, _)| time.abs_diff(*since) < RUN).map(|(.., count)| count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_vault_pushes_out_only_its_own_records_and_patches_share_one() {
        let [admin, busy]: [Name; 2] = ["admin-1", "contributor-1"].map(|it| it.parse().unwrap());
        let noisy = "noisy".parse().unwrap();
        let mut chronicle = Chronicle::default();
        chronicle.write(0, admin, Deed::Changed(Change::Suspend(noisy)));
        [0, 1, RUN]
            .into_iter()
            .for_each(|time| chronicle.write(time, admin, Deed::Patched(VaultName::MAIN, 1)));
        (0..600)
            .for_each(|time| chronicle.write(time, busy, Deed::Granted(noisy, vec![busy; 100])));

        let deeds: Vec<_> = chronicle.records().iter().map(|record| record.deed.clone()).collect();
        let patches = [2, 1].map(|count| Deed::Patched(VaultName::MAIN, count));
        assert_eq!(deeds[..3], [&[Deed::Changed(Change::Suspend(noisy))], &patches[..]].concat());
        assert!(crate::encode(&chronicle.records).len() <= MAX_BYTES + 4);
        assert_eq!(chronicle.records().last().unwrap().serial, 603);
    }

    #[test]
    fn an_admin_cannot_bury_a_change_of_members_under_harmless_motions() {
        let admin = "admin-1".parse().unwrap();
        let revoked = Deed::Changed(Change::Revoke(vec!["gateway-1".parse().unwrap()]));
        let mut chronicle = Chronicle::default();
        chronicle.write(0, admin, revoked.clone());
        let owners = vec![admin; 100];
        let filler = Deed::Changed(Change::Create { vault: VaultName::MAIN, limit: 1, owners });
        (0..600).for_each(|time| chronicle.write(time, admin, filler.clone()));
        assert!(chronicle.records().len() < 600);
        assert_eq!(chronicle.records()[0].deed, revoked);
    }
}
