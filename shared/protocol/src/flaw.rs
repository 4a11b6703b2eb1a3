//! Why a well-signed update is refused.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::charter::{MAX_ADMINS, MAX_AMENDMENTS};
use crate::roster::{MAX_MEMBERS, MAX_VAULTS};
use crate::update::{MAX_PENDING_ENTRIES, MAX_TIMERS};

/// Why the servers will not take an update, although a member that may do so signed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message says it")]
pub enum Flaw {
    #[error("it is over the limits on size")]
    TooLarge,
    #[error("it names a ledger page that does not exist")]
    NoSuchPage,
    #[error("it names a timed rule that is not pending")]
    NoSuchTimer,
    #[error("a timed rule in it is out of order, or changes no entry or too many")]
    BadTimer,
    #[error(
        "the servers can time at most {MAX_TIMERS} rules, of {MAX_PENDING_ENTRIES} entries in all"
    )]
    TooManyTimers,
    #[error("it repeats the deal in force")]
    SameDeal,
    #[error("it would leave the vault with no owner")]
    NoOwner,
    #[error(
        "a member's role does not fit: a server cannot be enrolled, only admins own main, and only gateways have budgets"
    )]
    WrongRole,
    #[error("it is not of the cluster's format")]
    WrongFormat,
    #[error("it names a member that is not enrolled")]
    NoSuchMember,
    #[error("it names a vault that does not exist")]
    NoSuchVault,
    #[error("a name or a key in it is in use, or a name was in use before")]
    Taken,
    #[error("a key in it is unusable")]
    BadKey,
    #[error("a cluster has at most {MAX_MEMBERS} members, of which {MAX_ADMINS} are admins")]
    TooManyMembers,
    #[error("a cluster has at most {MAX_VAULTS} vaults")]
    TooManyVaults,
    #[error("it is over the vault's limit")]
    OverVaultLimit,
    #[error("the allow rules of main would not reach the other vaults")]
    NoOverruling,
    #[error("main was dealt or shared meanwhile")]
    MainChanged,
    #[error("too few admins approved it")]
    NotApproved,
    #[error("the approvals must be from 1 to the number of admins")]
    TooFewAdmins,
    #[error("a cluster can change its servers and admins at most {MAX_AMENDMENTS} times")]
    TooManyAmendments,
    #[error("an address in it is not HOST:PORT")]
    BadAddress,
    #[error("a server has been replaced, so it takes a new deal")]
    ServerReplaced,
    #[error("its repair seeds do not fit the cluster")]
    BadSeeds,
    #[error("main cannot be suspended, limited or deleted")]
    Main,
}
