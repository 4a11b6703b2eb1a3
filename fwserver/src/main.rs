//! `blindwall-server`: keeps one share of the filter, answers lookups, and runs the agreed log.
//!
//! Updates flow one way. [`agreed`] orders them and adds each to the [`state::Chain`]; [`apply`]
//! works through those with its [`peers`] and changes the [`store`]; [`clients`] read from the store
//! at the version that they name. Each of the [`vaults`] has its own chain, applier and store, which
//! the [`supervisor`] starts. [`daemon`] makes the parts and hands each what it uses.
//!
//! A module imports only from those that stand in an earlier group below.

mod metrics;
mod threads;

#[cfg_attr(feature = "faults", path = "faults.rs")]
mod egress;
mod liars;
mod state;
mod store;

mod config;
mod peers;

mod vaults;

mod agreed;
mod repair;

mod apply;
mod clients;
mod health;
mod peer_links;

mod supervisor;

mod daemon;

use std::process::ExitCode;

fn main() -> ExitCode {
    blindwall_manual::write_if_asked::<config::Arguments>();
    match daemon::run(clap::Parser::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
