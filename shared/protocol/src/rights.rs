//! What each role may do. No other code compares roles to decide that.
//!
//! Both matches here name every case, so a new role or request does not compile until it has been
//! given its place.

use crate::identity::Role;
use crate::message::Request;

/// Everything that a role is trusted with.
#[derive(Clone, Copy, Debug)]
pub struct Rights {
    /// What it is to the servers.
    pub membership: Membership,
    /// Whether it may ask about addresses, and how fast.
    pub lookups: Lookups,
    /// Whether it gets the ledger's key, may read the ledger, and may stage and order updates.
    pub manages_lists: bool,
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
    /// At most at the server's `probes_per_second`.
    Metered,
    /// Without limit, for a role that can read the lists anyway.
    Unmetered,
}

impl Role {
    /// What a machine of this role may do.
    pub const fn rights(self) -> Rights {
        match self {
            Self::Admin => Rights {
                membership: Membership::Client,
                lookups: Lookups::Unmetered,
                manages_lists: true,
                keeps_audit_log: false,
            },
            Self::Gateway => Rights {
                membership: Membership::Client,
                lookups: Lookups::Metered,
                manages_lists: false,
                keeps_audit_log: true,
            },
            Self::Server => Rights {
                membership: Membership::Peer,
                lookups: Lookups::Refused,
                manages_lists: false,
                keeps_audit_log: false,
            },
        }
    }
}

impl Rights {
    /// Whether a server takes this request from the role.
    pub fn permit(self, request: &Request) -> bool {
        match request {
            Request::Lookup(_) => self.lookups != Lookups::Refused,
            Request::Read { .. } | Request::Stage(_) | Request::Propose(_) => self.manages_lists,
        }
    }
}
