//! Which servers there are, and which admins must agree to change that.

use std::collections::BTreeSet;

use borsh::{BorshDeserialize, BorshSerialize};
use ed25519_dalek::VerifyingKey;

use crate::cluster::Description;
use crate::commit::Validators;
use crate::flaw::Flaw;
use crate::identity::{Member, Name, Role, split_address};
use crate::motion::Change;
use crate::{Digest, Format, encode};

/// The most amendments in a cluster's life, since every machine keeps them all, and they travel in one frame.
pub const MAX_AMENDMENTS: u16 = 512;

/// The most members that an amendment, or a change that waits for approval, may name.
pub const MAX_NAMED: usize = 8;

/// The most admins. Each may sign an amendment, and all of those must fit in a frame.
pub const MAX_ADMINS: usize = 32;

/// The part of the roster that a machine can follow with no server that it trusts. Each change is
/// an [`Amendment`] that admins signed, so not even all the retired servers together can forge one.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Charter {
    /// Of the cluster's id and every amendment since.
    pub digest: Digest,
    /// How many there were.
    pub amendments: u16,
    /// The servers, in order.
    pub seats: Vec<Seat>,
    /// The signing keys of servers that were replaced, oldest first.
    pub retired: Vec<[u8; 32]>,
    /// Empty in format 1, whose deals changed the admins with no record.
    pub admins: Vec<Member>,
    /// How many admins must approve a guarded change, if there are that many.
    pub approvals: u8,
}

/// One server's place in the cluster. Its number outlasts any key or address.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Seat {
    /// Who has it.
    pub member: Member,
    /// Its `host:port`, once that differs from what `init` wrote into each machine's configuration.
    pub address: Option<String>,
}

/// One change of the charter.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Amendment {
    /// Names the admins of a cluster as it leaves format 1. Only its first servers vouch for this.
    Upgrade(Vec<Member>),
    /// A motion, with each approver's signature on [`Charter::to_sign`].
    Motion(Change, Vec<(Name, [u8; 64])>),
}

impl Charter {
    /// What a cluster starts with.
    pub fn genesis(description: &Description) -> Self {
        let founders = description.founders.iter().map(|founder| &founder.member);
        let is_recorded = description.format > Format::First.number();
        Self {
            digest: description.id,
            amendments: 0,
            seats: description
                .servers
                .iter()
                .map(|it| Seat { member: it.clone(), address: None })
                .collect(),
            retired: Vec::new(),
            admins: founders
                .filter(|it| is_recorded && it.name.role.rights().governs)
                .cloned()
                .collect(),
            approvals: description.choices.approvals.unwrap_or(1),
        }
    }

    /// How many admins must approve a guarded change now.
    pub fn approvals_needed(&self) -> usize {
        usize::from(self.approvals).min(self.admins.len())
    }

    /// The servers' signing keys.
    pub fn validators(&self, cluster: &Digest) -> Validators {
        let key = |seat: &Seat| {
            VerifyingKey::from_bytes(&seat.member.signing)
                .expect("each key is checked on its way in")
        };
        Validators { cluster: *cluster, keys: self.seats.iter().map(key).collect() }
    }

    /// Whether so many of these earlier servers have since been retired that, with the faulty ones
    /// among the rest, they could certify anything.
    pub fn discredits(&self, earlier: &Validators) -> bool {
        let retired =
            earlier.keys.iter().filter(|key| self.retired.contains(key.as_bytes())).count();
        let faulty = earlier.keys.len() - earlier.quorum();
        retired + faulty >= earlier.quorum()
    }

    /// Whether this very server has a seat.
    pub fn seats(&self, server: &Member) -> bool {
        self.seats.iter().any(|seat| seat.member == *server)
    }

    /// The bytes with which an admin approves this as the next amendment.
    pub fn to_sign(&self, change: &Change) -> Vec<u8> {
        encode(&("blindwall 2 amendment", self.digest, change))
    }

    /// The charter after an amendment, if enough of this one's admins signed that.
    pub fn amended(&self, amendment: &Amendment) -> Result<Self, Flaw> {
        let mut next = match amendment {
            Amendment::Upgrade(admins) if admins.len() > MAX_ADMINS => {
                return Err(Flaw::TooManyMembers);
            }
            Amendment::Upgrade(admins) if self.admins.is_empty() && !admins.is_empty() => {
                Self { admins: admins.clone(), ..self.clone() }
            }
            Amendment::Motion(change, signatures) if self.is_approved(change, signatures) => {
                self.changed(change)?
            }
            Amendment::Upgrade(_) | Amendment::Motion(..) => return Err(Flaw::NotApproved),
        };
        next.digest = Digest::of(&encode(&("blindwall 2 charter", self.digest, amendment)));
        next.amendments += 1;
        Ok(next)
    }

    /// The same but for its digest, whoever may approve the change.
    pub fn changed(&self, change: &Change) -> Result<Self, Flaw> {
        let mut next = self.clone();
        match change {
            _ if self.amendments >= MAX_AMENDMENTS => return Err(Flaw::TooManyAmendments),
            _ if change.named() > MAX_NAMED => return Err(Flaw::TooLarge),
            Change::Enroll(members) => {
                next.admins
                    .extend(members.iter().filter(|it| it.name.role.rights().governs).cloned());
                if next.admins.len() > MAX_ADMINS {
                    return Err(Flaw::TooManyMembers);
                }
            }
            Change::Revoke(names) => next.admins.retain(|admin| !names.contains(&admin.name)),
            Change::Approvals(count) if (1..=self.admins.len()).contains(&usize::from(*count)) => {
                next.approvals = *count;
            }
            Change::Approvals(_) => return Err(Flaw::TooFewAdmins),
            Change::Replace { server, address } => {
                let is_known = self.seats.iter().any(|seat| seat.member.signing == server.signing);
                if is_known || self.retired.contains(&server.signing) {
                    return Err(Flaw::Taken);
                }
                if !server.is_usable() {
                    return Err(Flaw::BadKey);
                }
                let seat = next.seat(server.name)?;
                let old = std::mem::replace(&mut seat.member, server.clone());
                seat.address = address.as_deref().map(checked).transpose()?.or(seat.address.take());
                next.retired.push(old.signing);
            }
            Change::Move(server, address) => next.seat(*server)?.address = Some(checked(address)?),
            Change::Budget(..)
            | Change::Create { .. }
            | Change::Limit(..)
            | Change::Suspend(_)
            | Change::Resume(_)
            | Change::Delete(_) => {}
        }
        if next.admins.is_empty() { Err(Flaw::NoOwner) } else { Ok(next) }
    }

    fn is_approved(&self, change: &Change, signatures: &[(Name, [u8; 64])]) -> bool {
        let message = self.to_sign(change);
        let is_genuine = |(name, signature): &(Name, _)| {
            self.admins.iter().any(|admin| admin.name == *name && admin.signed(&message, signature))
        };
        let signers = BTreeSet::from_iter(signatures.iter().map(|(name, _)| name));
        signers.len() == signatures.len()
            && signers.len() >= self.approvals_needed().max(1)
            && signatures.iter().all(is_genuine)
    }

    fn seat(&mut self, server: Name) -> Result<&mut Seat, Flaw> {
        let seat = self.seats.iter_mut().find(|seat| seat.member.name == server);
        seat.ok_or(if server.role == Role::Server { Flaw::NoSuchMember } else { Flaw::WrongRole })
    }
}

fn checked(address: &str) -> Result<String, Flaw> {
    split_address(address).map(|_| address.to_owned()).ok_or(Flaw::BadAddress)
}
