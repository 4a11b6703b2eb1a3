//! The configurations of other firewalls and filters, which people migrate from.

pub mod hosts_deny;
pub mod ipset;
pub mod iptables;
pub mod mikrotik;
mod nft_rule;
pub mod nftables;
pub mod nginx;
mod shell;
pub mod suricata;
