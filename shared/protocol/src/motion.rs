//! The updates that change the roster.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::budget::Budget;
use crate::certified::Part;
use crate::identity::{Identity, Member, Name};
use crate::roster::Roster;
use crate::update::Update;
use crate::{Digest, VaultName, Version, encode};

/// What an admin may decide about members and vaults. Format 1 has none.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Motion {
    /// The roster's version that it was built on. No vault's updates move that, so an owner cannot
    /// outrun its own suspension.
    pub base: Version,
    /// The motion itself.
    pub change: Change,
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
}

impl Motion {
    /// Signs a change to this roster.
    pub fn sign(
        change: Change,
        cluster: &Digest,
        roster: &Roster,
        signer: Name,
        identity: &Identity,
    ) -> Update {
        let motion = Self { base: roster.version, change };
        let signature = identity.sign(&motion.to_sign(cluster, roster));
        Update::Motion { signer, motion, signature }
    }

    /// The bytes that the admin signs. They cover the whole roster that the motion is to change.
    pub fn to_sign(&self, cluster: &Digest, roster: &Roster) -> Vec<u8> {
        encode(&("blindwall 2 motion", cluster, Digest::of(&encode(self)), roster.digest()))
    }
}
