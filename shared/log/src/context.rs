//! Our types, as Malachite wants to see them. It is given only the ids of items, and no keys.

use std::fmt;

use arc_malachitebft_core_types as core;
use blindwall_protocol::Digest;
use borsh::{BorshDeserialize, BorshSerialize};
use core::{NilOrVal, Round, SignedExtension, VoteType};

use crate::wire::{Proposal, Vote};

/// The servers, which have one vote each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster(Vec<Server>);

/// A server's id, from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Server(pub u8);

/// An item's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Id(pub Digest);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Height(pub u64);

/// Stands for proposal parts, which do not exist: an item travels whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NoPart {}

impl Cluster {
    pub fn new(servers: usize) -> Self {
        Self((1..=u8::MAX).take(servers).map(Server).collect())
    }

    /// The lead passes on with every height and every round.
    pub fn leader(&self, height: u64, round: u32) -> &Server {
        let turn = height.wrapping_sub(1).wrapping_add(round.into());
        &self.0[(turn % self.0.len() as u64) as usize]
    }
}

/// A round's number. Only a driver that has not started is in none.
pub fn number(round: Round) -> u32 {
    round.as_u32().unwrap_or(0)
}

impl core::Context for Cluster {
    type Address = Server;
    type Height = Height;
    type ProposalPart = NoPart;
    type Proposal = Proposal;
    type Validator = Server;
    type ValidatorSet = Self;
    type Timeouts = core::LinearTimeouts;
    type Value = Id;
    type Vote = Vote;
    type Extension = ();
    type SigningScheme = Self;

    fn select_proposer<'a>(&self, set: &'a Self, height: Height, round: Round) -> &'a Server {
        set.leader(height.0, number(round))
    }

    fn new_proposal(&self, at: Height, round: Round, id: Id, polka: Round, by: Server) -> Proposal {
        Proposal { height: at.0, round: number(round), id, polka: polka.as_u32(), leader: by }
    }

    fn new_prevote(&self, at: Height, round: Round, value: NilOrVal<Id>, voter: Server) -> Vote {
        Vote { height: at.0, round: number(round), kind: VoteType::Prevote, value, voter }
    }

    fn new_precommit(&self, at: Height, round: Round, value: NilOrVal<Id>, voter: Server) -> Vote {
        Vote { kind: VoteType::Precommit, ..self.new_prevote(at, round, value, voter) }
    }
}

impl core::ValidatorSet<Self> for Cluster {
    fn count(&self) -> usize {
        self.0.len()
    }
    fn total_voting_power(&self) -> u64 {
        self.0.len() as u64
    }
    fn get_by_address(&self, address: &Server) -> Option<&Server> {
        self.0.iter().find(|server| *server == address)
    }
    fn get_by_index(&self, index: usize) -> Option<&Server> {
        self.0.get(index)
    }
}

impl core::SigningScheme for Cluster {
    type DecodingError = std::array::TryFromSliceError;
    type Signature = [u8; 64];
    type PublicKey = ();
    type PrivateKey = ();

    fn decode_signature(bytes: &[u8]) -> Result<[u8; 64], Self::DecodingError> {
        bytes.try_into()
    }
    fn encode_signature(signature: &[u8; 64]) -> Vec<u8> {
        signature.to_vec()
    }
    fn decode_public_key(_: &[u8]) -> Result<(), Self::DecodingError> {
        Ok(())
    }
    fn encode_public_key((): &()) -> Vec<u8> {
        Vec::new()
    }
}

impl core::Address for Server {}

impl core::Validator<Cluster> for Server {
    fn address(&self) -> &Self {
        self
    }
    fn public_key(&self) -> &() {
        &()
    }
    fn voting_power(&self) -> u64 {
        1
    }
}

impl core::Value for Id {
    type Id = Self;

    fn id(&self) -> Self {
        *self
    }
}

impl core::Height for Height {
    const ZERO: Self = Self(0);
    const INITIAL: Self = Self(1);

    fn increment_by(&self, n: u64) -> Self {
        Self(self.0.saturating_add(n))
    }
    fn decrement_by(&self, n: u64) -> Option<Self> {
        self.0.checked_sub(n).map(Self)
    }
    fn as_u64(&self) -> u64 {
        self.0
    }
}

impl core::ProposalPart<Cluster> for NoPart {
    fn is_first(&self) -> bool {
        match *self {}
    }
    fn is_last(&self) -> bool {
        match *self {}
    }
}

impl core::Proposal<Cluster> for Proposal {
    fn height(&self) -> Height {
        Height(self.height)
    }
    fn round(&self) -> Round {
        self.round.into()
    }
    fn value(&self) -> &Id {
        &self.id
    }
    fn take_value(self) -> Id {
        self.id
    }
    fn pol_round(&self) -> Round {
        self.polka.into()
    }
    fn validator_address(&self) -> &Server {
        &self.leader
    }
}

impl core::Vote<Cluster> for Vote {
    fn height(&self) -> Height {
        Height(self.height)
    }
    fn round(&self) -> Round {
        self.round.into()
    }
    fn value(&self) -> &NilOrVal<Id> {
        &self.value
    }
    fn take_value(self) -> NilOrVal<Id> {
        self.value
    }
    fn vote_type(&self) -> VoteType {
        self.kind
    }
    fn validator_address(&self) -> &Server {
        &self.voter
    }
    fn extension(&self) -> Option<&SignedExtension<Cluster>> {
        None
    }
    fn take_extension(&mut self) -> Option<SignedExtension<Cluster>> {
        None
    }
    fn extend(self, _: SignedExtension<Cluster>) -> Self {
        self
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        blake3::Hash::from_bytes(self.0.0).fmt(f)
    }
}
