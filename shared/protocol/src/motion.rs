//! The updates that change the roster.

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

impl Change {
    fn depends_on_main(&self) -> bool {
        matches!(self, Self::Revoke(_) | Self::Create { .. })
    }
}

fn deal_digest(head: &Head) -> Digest {
    Digest::of(&encode(&head.deal))
}

impl Motion {
    /// Signs a change to this roster.
    pub fn sign(
        change: Change,
        cluster: &Digest,
        roster: &Roster,
        main: &Head,
        signer: Name,
        identity: &Identity,
    ) -> Update {
        let main = change.depends_on_main().then(|| (main.version, deal_digest(main)));
        let motion = Self { base: roster.version, main, change };
        let signature = identity.sign(&motion.to_sign(cluster, roster));
        Update::Motion { signer, motion, signature }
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
