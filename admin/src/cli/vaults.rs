//! The arguments of `blindwall vault`.

use blindwall_filter::MAX_ENTRIES;
use blindwall_protocol::VaultName;
use blindwall_protocol::identity::Name;
use clap::builder::RangedI64ValueParser;
use clap::{Subcommand, value_parser};

#[derive(Subcommand)]
pub enum VaultCommand {
    /// Make an empty vault
    Create {
        /// A name that no vault has had
        name: VaultName,
        /// Who can read and change it, such as contributor-1; give one for each [default: you]
        #[arg(long, value_name = "MEMBER", num_args = 1..)]
        owner: Vec<Name>,
        /// The most filter entries that it may have
        #[arg(long, value_name = "N", default_value_t = 1 << 20, value_parser = entries())]
        limit: u32,
    },
    /// Make a member an owner of a vault that you own
    Share {
        /// The vault
        name: VaultName,
        /// Such as contributor-2
        member: Name,
    },
    /// Take a vault that you own away from another owner, and change its keys
    Unshare {
        /// The vault
        name: VaultName,
        /// Such as contributor-2
        member: Name,
    },
    /// Have every gateway ignore a vault, from now on
    Suspend {
        /// The vault
        name: VaultName,
    },
    /// Have them enforce it again
    Resume {
        /// The vault
        name: VaultName,
    },
    /// Set the most filter entries that a vault's later deals may have
    Limit {
        /// The vault
        name: VaultName,
        /// Up to 10 million
        #[arg(value_parser = entries())]
        entries: u32,
    },
    /// Erase a vault and its lists for good
    Delete {
        /// The vault
        name: VaultName,
    },
    /// Show each vault, with its owners
    List,
}

fn entries() -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=i64::from(MAX_ENTRIES))
}
