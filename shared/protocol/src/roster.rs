//! Who is enrolled, and which vaults there are.

use blindwall_filter::MAX_ENTRIES;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::budget::Budget;
use crate::certified::Part;
use crate::charter::Charter;
use crate::cluster::Cluster;
use crate::head::Head;
use crate::identity::{Member, Name};
use crate::motion::Change;
use crate::rights::Lookups;
use crate::{Digest, Format, VaultName, Version, encode};

/// The most admins, contributors and gateways in a cluster.
pub const MAX_MEMBERS: usize = 1024;

/// The most vaults at one time, `main` included.
pub const MAX_VAULTS: usize = 32;

/// The most vaults that a cluster can ever delete, since it keeps their names.
pub const MAX_DELETED_VAULTS: usize = 4096;

/// The part of the public state that is no vault's. Admins change it by [motions](crate::motion).
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Roster {
    /// The cluster's format.
    pub format: Format,
    /// It rises with every change.
    pub version: Version,
    /// The digest of the update that made this version.
    pub update: Digest,
    /// The clients, in the order of their enrolment.
    pub members: Vec<Enrolled>,
    /// The vaults, in the order of their making. The first is `main`.
    pub vaults: Vec<Vault>,
    /// The names of revoked members, which are never given out again.
    pub revoked: Vec<Name>,
    /// The names of deleted vaults. If one could be made again, with other owners, the first
    /// owner's next `sync` would fill it.
    pub deleted: Vec<VaultName>,
    /// The servers, and how the admins decide.
    pub charter: Charter,
    /// The guarded changes that wait for more admins, oldest first.
    pub pending: Vec<Pending>,
}

/// A guarded change that some admins have approved, and too few.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Pending {
    /// What they approved.
    pub change: Change,
    /// Who, each with its [endorsement](crate::motion::Motion::endorsement).
    pub approvers: Vec<(Name, Option<[u8; 64]>)>,
}

impl Pending {
    /// Its name for `approve`. That is a hash of the change, so no other can take its place.
    pub fn id(&self) -> String {
        hex::encode(&Digest::of(&encode(&("blindwall 2 pending", &self.change))).0[..16])
    }
}

/// A client of the servers.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Enrolled {
    /// Who.
    pub member: Member,
    /// A gateway's budget. One of an upgraded cluster has none until an admin sets it.
    pub budget: Option<Budget>,
    /// Its default vault, unless that is `main`: the first that was made for it, or that it wrote to.
    /// It stays, even if that vault goes.
    pub home: Option<VaultName>,
}

/// What admins decide about a vault. The rest is its owners' business, and is in its [`Head`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vault {
    /// Its name.
    pub name: VaultName,
    /// The most entries that a deal of it may have room for.
    pub limit: u32,
    /// Whether gateways must ignore it.
    pub suspended: bool,
}

impl Enrolled {
    /// A newcomer. It gets the budget if its role has one.
    pub fn new(member: Member, budget: Option<Budget>) -> Self {
        let budget = budget.filter(|_| member.name.role.rights().lookups == Lookups::Budgeted);
        Self { member, budget, home: None }
    }
}

impl Roster {
    /// The roster whose members are the holders of `main`'s deal. That is how every cluster starts,
    /// and how one of format 1 stays.
    pub fn of_main(cluster: &Cluster, head: &Head) -> Self {
        let budget = cluster.choices().budget;
        Self {
            format: head.format(),
            version: head.dealt,
            update: Digest::default(),
            members: head.deal.members().map(|it| Enrolled::new(it.clone(), budget)).collect(),
            vaults: vec![Vault { name: VaultName::MAIN, limit: MAX_ENTRIES, suspended: false }],
            revoked: Vec::new(),
            deleted: Vec::new(),
            charter: Charter::genesis(&cluster.description),
            pending: Vec::new(),
        }
    }

    /// The member of that name.
    pub fn enrolled(&self, name: Name) -> Option<&Enrolled> {
        self.members.iter().find(|enrolled| enrolled.member.name == name)
    }

    /// Whether this very member is enrolled, and not just a namesake.
    pub fn has(&self, member: &Member) -> bool {
        self.enrolled(member.name).is_some_and(|enrolled| enrolled.member == *member)
    }

    /// The members whose lookups count against a budget.
    pub fn gateways(&self) -> impl Iterator<Item = &Enrolled> {
        self.members.iter().filter(|it| it.member.name.role.rights().lookups == Lookups::Budgeted)
    }

    /// Whether a change needs as many admins as the charter says, and not just one. Those that do
    /// are the ones by which an admin could come to read or erase what is not its own.
    /// `owns` says whether the admin that moves it owns a vault.
    pub fn guards(&self, change: &Change, owns: impl FnOnce(VaultName) -> bool) -> bool {
        match change {
            Change::Enroll(_)
            | Change::Approvals(_)
            | Change::Replace { .. }
            | Change::Move(..) => true,
            Change::Revoke(_) => change.amends_charter(),
            Change::Budget(name, new) => {
                let old = self.enrolled(*name).and_then(|enrolled| enrolled.budget);
                old.is_some_and(|old| new.rate > old.rate || new.burst > old.burst)
            }
            Change::Delete(vault) => !owns(*vault),
            Change::Create { .. } | Change::Limit(..) | Change::Suspend(_) | Change::Resume(_) => {
                false
            }
        }
    }

    /// The vault of that name.
    pub fn vault(&self, name: VaultName) -> Option<&Vault> {
        self.vaults.iter().find(|vault| vault.name == name)
    }
}

impl Part for Roster {
    fn version(&self) -> Version {
        self.version
    }

    fn digest(&self) -> Digest {
        Digest::of(&encode(&("blindwall 2 roster", self)))
    }

    fn is_genesis(&self, cluster: &Cluster) -> bool {
        *self == cluster.genesis_roster()
    }

    fn lone_item(&self, _height: u64) -> Option<Digest> {
        None
    }
}
