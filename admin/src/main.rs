//! `blindwall`: sets a cluster up, and turns list files into the deals and patches that change it.
//!
//! [`commands`] read the rules from the shared [`ledger`] over a [`session`], edit them, and hand
//! the result to [`update`]. Nothing but keys is kept on this machine.

mod cli;
mod commands;
mod config;
mod feeds;
mod ledger;
mod output;
mod session;
mod setup;
mod update;

use std::process::ExitCode;

fn main() -> ExitCode {
    blindwall_manual::write_if_asked::<cli::Arguments>();
    let arguments = cli::Arguments::read();
    let form = arguments.form();
    output::finish(commands::run(arguments), form)
}
