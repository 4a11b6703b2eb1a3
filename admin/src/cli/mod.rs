//! The command line.

mod edits;
mod setup;
mod sources;
mod vaults;

use std::path::PathBuf;

use blindwall_lists::ListName;
use blindwall_protocol::VaultName;
use blindwall_protocol::identity::{Name, PublicKey};
use clap::error::{ContextKind, ContextValue};
use clap::{Parser, Subcommand};

pub use self::edits::{Add, MANUAL_LIST, Remove};
pub use self::setup::{
    DecoderChoice, EvaluationChoice, FilterChoice, GatewaySettings, Init, Newcomer, Replace,
    SchemeChoice, SetBudget, Switch,
};
pub use self::sources::{Caution, Import, Inspect, Load, Reading, SyncFeeds};
pub use self::vaults::VaultCommand;
use crate::output::Form;

/// What a mistyped word is never taken for, since following the hint would lose rules or members.
const NEVER_SUGGESTED: [&str; 11] = [
    "unload", "import", "revoke", "remove", "unban", "delete", "unshare", "replace", "approve",
    "--force", "--allow",
];

/// Manages the lists of a Blindwall firewall, which no machine stores.
#[derive(Parser)]
#[command(name = "blindwall", version, after_help = EXIT_STATUS)]
pub struct Arguments {
    /// admin.toml, or its folder [default: in /etc/blindwall]
    #[arg(long, global = true, env = "BLINDWALL_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// In a cluster that partners share: whose lists to use [default: main, or your first vault]
    #[arg(long, global = true, value_name = "NAME")]
    pub vault: Option<VaultName>,
    #[command(subcommand)]
    pub command: Command,
}

impl Arguments {
    pub fn form(&self) -> Form {
        if self.json { Form::Json } else { Form::Text }
    }

    /// Reads the command line, or exits. A script may have taken a value from anywhere, so one that
    /// is quoted in an error is escaped.
    pub fn read() -> Self {
        Self::try_parse().unwrap_or_else(|mut error| {
            for kind in [ContextKind::InvalidValue, ContextKind::InvalidArg] {
                if let Some(ContextValue::String(text)) = error.get(kind) {
                    error.insert(kind, ContextValue::String(text.escape_debug().to_string()));
                }
            }
            drop_harmful_hints(&mut error);
            error.exit()
        })
    }
}

fn drop_harmful_hints(error: &mut clap::Error) {
    let mut dropped = false;
    for kind in [ContextKind::SuggestedSubcommand, ContextKind::SuggestedArg] {
        let mut hints = match error.remove(kind) {
            Some(ContextValue::String(hint)) => vec![hint],
            Some(ContextValue::Strings(hints)) => hints,
            _ => continue,
        };
        dropped |=
            hints.extract_if(.., |hint| NEVER_SUGGESTED.contains(&hint.as_str())).count() > 0;
        if !hints.is_empty() {
            error.insert(kind, ContextValue::Strings(hints));
        }
    }
    // The usage line repeats the hint, and further tips name flags of other commands.
    let harmful =
        |tips: &ContextValue| NEVER_SUGGESTED.iter().any(|word| tips.to_string().contains(word));
    if error.get(ContextKind::Suggested).is_some_and(harmful) {
        error.remove(ContextKind::Suggested);
    }
    if dropped {
        error.remove(ContextKind::Usage);
    }
}

const EXIT_STATUS: &str = "Exit status: 0 done; 1 refused or failed; 2 bad usage; 3 contact was lost, and the update may or may not have taken effect; 4 the change waits for other admins to approve it.";

#[derive(Subcommand)]
pub enum Command {
    /// Make the keys and configuration of a new cluster, one folder a machine
    Init(Init),
    /// Replace a list from files, URLs or standard input
    Load(Load),
    /// Delete a list
    Unload {
        /// The list
        name: ListName,
    },
    /// Refresh the feeds named in admin.toml
    Sync(SyncFeeds),
    /// Block or allow addresses, networks or ranges
    #[command(visible_alias = "ban")]
    Add(Add),
    /// Remove the rules for exactly these addresses, networks or ranges
    #[command(visible_alias = "unban")]
    Remove(Remove),
    /// Ask the servers about addresses, as a gateway would
    Check {
        /// Addresses, or - for one a line on standard input
        #[arg(required = true, value_name = "ADDRESS")]
        addresses: Vec<String>,
    },
    /// Show the rules that cover an address
    Why {
        /// The address
        #[arg(value_parser = blindwall_lists::parse_address)]
        address: std::net::IpAddr,
    },
    /// Print the rules, in a form that `load` reads back
    List {
        /// Only this list
        #[arg(long, value_name = "NAME")]
        list: Option<ListName>,
        /// Print a line for each list instead: its size, action, feed and last change
        #[arg(long)]
        summary: bool,
    },
    /// Show how a list would be read, without a cluster
    Inspect(Inspect),
    /// Probe every server
    Status,
    /// Print every list, for a backup or a move. The output is the whole secret
    Export,
    /// Replace every list with those of an export
    Import(Import),
    /// Give every server fresh shares of the same rules, under fresh keys
    Reshare,
    /// Add a gateway, an admin or a contributor, and write its folder
    Enroll {
        /// What the machine will be
        role: Newcomer,
        /// The folder to create. If it is named like gateway-7, and that name is free, so is the machine
        dir: PathBuf,
        /// The key that `keygen` printed on that machine. Its folder then holds no secret
        #[arg(long, value_name = "KEY")]
        key: Option<PublicKey>,
        #[command(flatten)]
        gateway: GatewaySettings,
    },
    /// Shut a member out, and change every key that it knew
    Revoke {
        /// Such as gateway-2
        name: Name,
    },
    /// Make this machine's secret key, and print the public key to send to the admin
    Keygen {
        /// Where to write identity.key
        dir: PathBuf,
    },
    /// Give a server's seat to a new key, and write its new folder
    Replace(Replace),
    /// Change a server's address on every machine
    Move {
        /// Such as server-2
        server: Name,
        /// Where it is to be reached
        #[arg(value_name = "HOST:PORT", value_parser = setup::parse_address)]
        address: String,
    },
    /// Show or set how many admins must approve a change of members
    Approvals {
        /// From 1 to the number of admins
        #[arg(value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
        count: Option<u8>,
    },
    /// Show the changes that wait for approval
    Pending,
    /// Approve one of them
    Approve {
        /// As `pending` shows it
        id: String,
        /// Replace a server although others lack shares
        #[arg(long)]
        force: bool,
    },
    /// Show who changed what, and when
    History,
    /// Show or set how many addresses each gateway may ask about
    Budget(SetBudget),
    /// Keep partners' lists apart, so that only each one's owners can read it
    Vault {
        #[command(subcommand)]
        command: VaultCommand,
    },
    /// Turn on all that is new, in a cluster that release 1 made
    Upgrade,
    /// Issue a new certificate for a machine's present key. Only release 1 heeds a certificate's dates
    Renew {
        /// Such as server-3
        name: Name,
        /// Write it to this file instead of standard output
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
        /// How long it lasts
        #[arg(long, default_value_t = 825, value_parser = clap::value_parser!(u16).range(1..=3650))]
        days: u16,
    },
    /// Verify a gateway's audit log, offline
    Audit {
        /// The log
        file: PathBuf,
        /// Check against this cluster.json instead of the admin's
        #[arg(long, value_name = "FILE")]
        cluster: Option<PathBuf>,
    },
}
