//! Who may do what. No other code compares roles to decide that.
//!
//! Both matches here name every case, so a new role or request does not compile until it has been
//! given its place.

use crate::identity::Role;
use crate::message::Request;
use crate::update::Update;

/// Everything that a role is trusted with.
#[derive(Clone, Copy, Debug)]
pub struct Rights {
    /// What it is to the servers.
    pub membership: Membership,
    /// Whether it may ask about addresses, and how fast.
    pub lookups: Lookups,
    /// Whether holding a vault's keys makes it an owner, which reads and changes the lists.
    pub owns_vaults: bool,
    /// Whether it may change the roster, see who is connected, and own `main`.
    pub governs: bool,
    /// Whether it is shown the heads of vaults that it does not own.
    pub sees_all_vaults: bool,
    /// Whether its signature vouches for an audit log.
    pub keeps_audit_log: bool,
}

/// What a machine is to the servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Membership {
    /// One of them. The cluster's description lists it, and it is in no roster.
    Peer,
    /// A client, for as long as the roster lists it.
    Client,
}

/// The right to look addresses up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookups {
    /// It has none.
    Refused,
    /// Within its budget, and at most at the server's `probes_per_second`.
    Budgeted,
    /// At most at that rate. It can read its lists anyway, but must not crowd the gateways out.
    Metered,
    /// Without limit.
    Unmetered,
}

/// What a member is to one vault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Nothing.
    None,
    /// A gateway that may ask about it.
    Lookups,
    /// One of its owners.
    Owner,
}

impl Role {
    /// What a machine of this role may do.
    pub const fn rights(self) -> Rights {
        const NONE: Rights = Rights {
            membership: Membership::Client,
            lookups: Lookups::Refused,
            owns_vaults: false,
            governs: false,
            sees_all_vaults: false,
            keeps_audit_log: false,
        };
        match self {
            Self::Admin => Rights {
                lookups: Lookups::Unmetered,
                owns_vaults: true,
                governs: true,
                sees_all_vaults: true,
                ..NONE
            },
            Self::Contributor => Rights { lookups: Lookups::Metered, owns_vaults: true, ..NONE },
            Self::Gateway => Rights {
                lookups: Lookups::Budgeted,
                sees_all_vaults: true,
                keeps_audit_log: true,
                ..NONE
            },
            Self::Server => Rights { membership: Membership::Peer, ..NONE },
        }
    }
}

impl Rights {
    /// Whether a server takes this request from the role, about a vault to which it has that access.
    pub fn permit(self, request: &Request, access: Access) -> bool {
        match request {
            Request::Lookup(_) => self.lookups != Lookups::Refused && access != Access::None,
            Request::Read { .. } | Request::Stage(_) | Request::Turn => access == Access::Owner,
            Request::Propose(update) => match **update {
                Update::Order { .. } => access == Access::Owner,
                Update::Motion { .. } => self.governs,
                Update::Lapse { .. } => false,
            },
            Request::Census => self.governs,
            Request::History => self.owns_vaults,
        }
    }
}
