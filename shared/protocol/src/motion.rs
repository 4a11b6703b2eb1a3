//! The updates that change the roster.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::budget::Budget;
use crate::certified::Part;
use crate::head::Head;
use crate::identity::{Identity, Member, Name};
use crate::roster::Roster;
use crate::update::Update;
use crate::{Digest, VaultName, Version, encode};

/// What an admin may decide about members and vaults. Format 1 has none.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Motion {
    /// The roster's version that it was built on. An owner's updates move that once at most, so it
    /// cannot outrun its own suspension.
    pub base: Version,
    /// For a change whose validity depends on `main`'s deal: the version that the signer knew, and
    /// the digest of that deal. Otherwise one that was refused could become valid later.
    pub main: Option<(Version, Digest)>,
    /// For the [chronicle](crate::chronicle), in Unix milliseconds.
    pub time: u64,
    /// The motion itself. For a guarded change it is one approval, of as many as the charter wants.
    pub change: Change,
    /// For a change of the charter, the signature that will stay in its amendment.
    pub endorsement: Option<[u8; 64]>,
}

/// A change of the roster.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Change {
    /// Adds members. A gateway gets the budget that `init` chose.
    Enroll(Vec<Member>),
    /// Shuts members out of every vault.
    Revoke(Vec<Name>),
    /// Sets a gateway's budget.
    Budget(Name, Budget),
    /// Makes an empty vault.
    Create {
        /// A name that no vault has had.
        vault: VaultName,
        /// See [`Vault::limit`](crate::roster::Vault::limit).
        limit: u32,
        /// Its first owners.
        owners: Vec<Name>,
    },
    /// Sets a vault's limit, for its later deals.
    Limit(VaultName, u32),
    /// Has gateways ignore a vault.
    Suspend(VaultName),
    /// Has them enforce it again.
    Resume(VaultName),
    /// Erases a vault.
    Delete(VaultName),
    /// Sets how many admins must approve a guarded change.
    Approvals(u8),
    /// Gives a server's seat to a new key.
    Replace {
        /// The newcomer, under the seat's name.
        server: Member,
        /// Its `host:port`, unless that stays.
        address: Option<String>,
    },
    /// Sets a server's `host:port`.
    Move(Name, String),
}

impl Change {
    /// Whether it is an amendment of the [charter](crate::charter).
    pub fn amends_charter(&self) -> bool {
        match self {
            Self::Enroll(members) => members.iter().any(|it| it.name.role.rights().governs),
            Self::Revoke(names) => names.iter().any(|name| name.role.rights().governs),
            Self::Approvals(_) | Self::Replace { .. } | Self::Move(..) => true,
            Self::Budget(..)
            | Self::Create { .. }
            | Self::Limit(..)
            | Self::Suspend(_)
            | Self::Resume(_)
            | Self::Delete(_) => false,
        }
    }

    /// Whether it changes who belongs to the cluster, or how they decide. All approvals then lapse.
    pub fn changes_membership(&self) -> bool {
        self.amends_charter() || matches!(self, Self::Enroll(_) | Self::Revoke(_))
    }

    /// How many members it names.
    pub fn named(&self) -> usize {
        match self {
            Self::Enroll(members) => members.len(),
            Self::Revoke(names) => names.len(),
            _ => 1,
        }
    }

    fn depends_on_main(&self) -> bool {
        matches!(self, Self::Revoke(_) | Self::Create { .. })
    }
}

/// All of it, so that an approver sees what it signs. Every text in it has been checked.
impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let joined = |names: &[Name]| Vec::from_iter(names.iter().map(Name::to_string)).join(", ");
        match self {
            Self::Enroll(members) => {
                let each =
                    members.iter().map(|it| format!("{} with the key {}", it.name, it.key()));
                write!(f, "enroll {}", Vec::from_iter(each).join(", and "))
            }
            Self::Revoke(names) => write!(f, "revoke {}", joined(names)),
            Self::Budget(name, Budget { rate, burst }) => {
                write!(
                    f,
                    "give {name} a budget of {rate} addresses a second, with a burst of {burst}"
                )
            }
            Self::Create { vault, limit, owners } => {
                write!(
                    f,
                    "create the vault {vault}, of up to {limit} entries, for {}",
                    joined(owners)
                )
            }
            Self::Limit(vault, limit) => write!(f, "limit the vault {vault} to {limit} entries"),
            Self::Suspend(vault) => write!(f, "suspend the vault {vault}"),
            Self::Resume(vault) => write!(f, "resume the vault {vault}"),
            Self::Delete(vault) => write!(f, "delete the vault {vault}, with all its lists"),
            Self::Approvals(count) => {
                write!(f, "set the approvals for a guarded change to {count}")
            }
            Self::Replace { server, address } => {
                write!(f, "replace {} by the key {}", server.name, server.key())?;
                address.iter().try_for_each(|address| write!(f, ", at {}", address.escape_debug()))
            }
            Self::Move(server, address) => write!(f, "move {server} to {}", address.escape_debug()),
        }
    }
}

fn deal_digest(head: &Head) -> Digest {
    Digest::of(&encode(&head.deal))
}

impl Motion {
    /// [`Self::new`] and [`Self::signed`] in one.
    pub fn sign(
        change: Change,
        cluster: &Digest,
        roster: &Roster,
        main: &Head,
        signer: Name,
        identity: &Identity,
    ) -> Update {
        Self::new(change, roster, main, identity).signed(cluster, roster, signer, identity)
    }

    /// The motion of this admin's that is to change this roster.
    pub fn new(change: Change, roster: &Roster, main: &Head, identity: &Identity) -> Self {
        Self {
            base: roster.version,
            main: change.depends_on_main().then(|| (main.version, deal_digest(main))),
            time: 0,
            endorsement: change
                .amends_charter()
                .then(|| identity.sign(&roster.charter.to_sign(&change))),
            change,
        }
    }

    /// Signs it. `roster` is the one that it was made for.
    pub fn signed(
        self,
        cluster: &Digest,
        roster: &Roster,
        signer: Name,
        identity: &Identity,
    ) -> Update {
        Update::Motion {
            signer,
            signature: identity.sign(&self.to_sign(cluster, roster)),
            motion: self,
        }
    }

    /// Whether `main` still has the deal that the motion was made for, if that matters.
    pub fn fits(&self, main: &Head) -> bool {
        !self.change.depends_on_main()
            || self.main.is_some_and(|(_, deal)| deal == deal_digest(main))
    }

    /// The bytes that the admin signs. They cover the whole roster that the motion is to change.
    pub fn to_sign(&self, cluster: &Digest, roster: &Roster) -> Vec<u8> {
        encode(&("blindwall 2 motion", cluster, Digest::of(&encode(self)), roster.digest()))
    }
}
