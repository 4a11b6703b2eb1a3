//! Everything that talks to Linux. Only `socket` and `libnftnl` hold unsafe code.

pub mod conntrack;
mod expressions;
#[allow(unsafe_code)]
mod libnftnl;
pub mod links;
mod netlink;
pub mod queue;
#[allow(unsafe_code)]
mod socket;
pub mod table;
