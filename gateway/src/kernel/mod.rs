//! Everything that talks to Linux. Only `socket` and `libnftnl` have unsafe code.

pub mod conntrack;
mod expressions;
pub mod frame_table;
#[allow(unsafe_code)]
mod libnftnl;
pub mod links;
mod netlink;
mod nftables;
pub mod other_tables;
pub mod proc;
pub mod queue;
#[allow(unsafe_code)]
mod socket;
pub mod table;
