//! What is public about a deal, and the keys that it seals to its holders.

use blindwall_filter::{Placer, PseudonymKey, ServersKey};
use blindwall_mpc::{Csprng, Gf251};
use borsh::{BorshDeserialize, BorshSerialize};
use rand::RngExt;
use serde::{Deserialize, Serialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::charter::Charter;
use crate::identity::{Identity, Member, Name, Sealed};
use crate::layout::Layout;
use crate::rights::Access;
use crate::{Digest, Format, VaultName, encode};

/// The most bytes of a holder's sealed keys.
const MAX_SEALED_KEYS: usize = 128;

/// The random name of a deal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct DealId(pub [u8; 16]);

impl DealId {
    /// The all-zero shares of a new vault.
    pub const GENESIS: Self = Self([0; 16]);
}

/// What is public about a deal.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Deal {
    /// Its name.
    pub id: DealId,
    /// Its size.
    pub layout: Layout,
    /// Whether the filter also has the entries of the allow rules, so that those can overrule other
    /// vaults. Only that of `main` does, and only once there is another vault.
    pub overrules: bool,
    /// How many servers had been replaced when it was made. One that was replaced later has its shares.
    pub replaced: u16,
    /// See [`seeds::digests`](crate::seeds::digests).
    pub seed_digests: Vec<Digest>,
    /// Who has its keys: the vault's owners, and the gateways that they trust.
    pub holders: Vec<Holder>,
}

impl Deal {
    /// What a vault starts with: nothing is listed, and every share is zero.
    pub fn blank(format: Format, holders: Vec<Holder>) -> Self {
        Self::plain(DealId::GENESIS, Layout::empty(format), holders)
    }

    /// With only what release 1 knew of a deal.
    pub fn plain(id: DealId, layout: Layout, holders: Vec<Holder>) -> Self {
        Self { id, layout, overrules: false, replaced: 0, seed_digests: Vec::new(), holders }
    }

    /// Whether a server that has since been replaced has shares of it.
    pub fn is_known_to_retired(&self, charter: &Charter) -> bool {
        !self.is_blank() && usize::from(self.replaced) != charter.retired.len()
    }

    /// Whether nobody has dealt yet.
    pub fn is_blank(&self) -> bool {
        self.id == DealId::GENESIS
    }

    /// The holders, without their keys.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.holders.iter().map(|holder| &holder.member)
    }

    /// The holders that can read and change the lists, unless they have been revoked since.
    pub fn owners(&self) -> impl Iterator<Item = &Member> {
        self.members().filter(|member| member.name.role.rights().owns_vaults)
    }

    /// What an enrolled member can do with it.
    pub fn access(&self, member: &Member) -> Access {
        let holds = self.members().any(|holder| holder == member);
        match member.name.role.rights().owns_vaults {
            true if holds => Access::Owner,
            false if holds || self.is_blank() => Access::Lookups,
            _ => Access::None,
        }
    }

    /// The keys that were sealed to a member.
    pub fn keys(&self, vault: VaultName, name: Name, identity: &Identity) -> Option<DealKeys> {
        let holder = self.holders.iter().find(|holder| holder.member.name == name)?;
        borsh::from_slice(&identity.open(&keys_context(vault, self.id), &holder.keys)?).ok()
    }
}

/// An owner or a gateway, with its copy of a deal's keys.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Holder {
    /// Who.
    pub member: Member,
    keys: Sealed,
}

impl Holder {
    /// An owner of a vault that has had no deal, and so has no keys.
    pub fn of_blank(member: Member) -> Self {
        Self { member, keys: Sealed::default() }
    }

    /// Whether what is sealed is no larger than keys are.
    pub fn is_within_limits(&self) -> bool {
        self.keys.size() <= MAX_SEALED_KEYS
    }
}

/// The secrets of one deal.
#[derive(Clone, BorshSerialize, BorshDeserialize, ZeroizeOnDrop)]
pub struct DealKeys {
    pseudonyms: [u8; 16],
    owners: Option<[u8; 32]>,
}

impl DealKeys {
    /// Fresh keys.
    pub fn generate(rng: &mut Csprng) -> Self {
        Self { pseudonyms: rng.random(), owners: Some(rng.random()) }
    }

    /// The key that names entries.
    pub fn pseudonyms(&self) -> PseudonymKey {
        PseudonymKey::new(self.pseudonyms)
    }

    /// The secret that only owners get. The ledger's key and the servers' key follow from it.
    pub fn owners(&self) -> Option<&[u8; 32]> {
        self.owners.as_ref()
    }

    /// The servers' key, as they store it. None for a gateway's keys.
    pub fn stored_servers_key(&self) -> Option<Zeroizing<Vec<Gf251>>> {
        self.owners().map(ServersKey::stored)
    }

    /// What takes entries to their places in a deal of this format. None for a gateway's keys.
    pub fn placer(&self, format: Format) -> Option<Placer> {
        let key = ServersKey::new(Gf251::as_bytes(&self.stored_servers_key()?));
        let servers = (format == Format::Second).then_some(key);
        Some(Placer { pseudonyms: self.pseudonyms(), servers })
    }

    /// Seals to a member the keys that its role may have.
    pub fn seal_to(&self, vault: VaultName, deal: DealId, member: Member) -> Option<Holder> {
        let owners = self.owners.filter(|_| member.name.role.rights().owns_vaults);
        let keys = Zeroizing::new(encode(&Self { pseudonyms: self.pseudonyms, owners }));
        Some(Holder { keys: member.seal(&keys_context(vault, deal), &keys)?, member })
    }
}

/// It names the vault, so that sealed keys cannot be copied into another.
fn keys_context(vault: VaultName, deal: DealId) -> Vec<u8> {
    match vault.is_main() {
        true => encode(&("blindwall 1 deal keys", deal)),
        false => encode(&("blindwall 2 deal keys", vault, deal)),
    }
}
