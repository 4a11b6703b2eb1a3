//! `blindwall-server`: holds one share of the filter, answers lookups, and keeps the agreed log.
//!
//! Updates flow one way. [`agreed`] orders them and publishes each as a [`agreed::Decided`];
//! [`apply`] works through those with its [`peers`] and changes the [`store`]; [`clients`] read
//! from the store at the version that they name.

mod agreed;
mod apply;
mod clients;
mod config;
mod daemon;
#[cfg_attr(feature = "faults", path = "faults.rs")]
mod egress;
mod metrics;
mod peers;
mod repair;
mod server;
mod store;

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
