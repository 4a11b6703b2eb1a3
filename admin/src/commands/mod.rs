//! One function for each command.

mod approvals;
mod budget;
mod check;
mod edit;
mod guards;
mod history;
mod init;
mod json;
mod keys;
mod lists;
mod load;
mod members;
mod overview;
mod servers;
mod show;
mod status;
mod summary;
mod sync;
mod upgrade;
mod vaults;

use anyhow::Result;

use crate::cli::{Arguments, Command};
use crate::config::Config;
use crate::session::Session;

pub fn run(arguments: Arguments) -> Result<()> {
    let form = arguments.form();
    let Arguments { config, vault, command, .. } = arguments;
    let config = || Config::find(config.as_deref(), vault);
    let session = || Session::start(&config()?);
    // Commands compute and read files on this thread, while the worker keeps the links alive.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let result = runtime.block_on(async {
        match command {
            Command::Init(init) => init::run(&init, form),
            Command::Inspect(inspect) => load::inspect(&inspect, config, form),
            Command::Audit { file, cluster } => show::audit(&file, cluster, config, form),
            Command::Renew { name, output, days } => {
                members::renew(&config()?, name, output.as_deref(), days, form).await
            }
            Command::Enroll { role, dir, key, gateway } => {
                members::enroll(&config()?, role, vault, &dir, key, &gateway, form).await
            }
            Command::Revoke { name } => members::revoke(&session()?, name, form).await,
            Command::Keygen { dir } => init::keygen(&dir, form),
            Command::Replace(replace) => servers::replace(&config()?, &replace, form).await,
            Command::Move { server, address } => {
                servers::relocate(&session()?, server, &address, form).await
            }
            Command::Approvals { count } => approvals::show_or_set(&session()?, count, form).await,
            Command::Pending => approvals::pending(&session()?, form).await,
            Command::Approve { id, force } => {
                approvals::approve(&session()?, &id, force, form).await
            }
            Command::History => history::run(&session()?, vault, form).await,
            Command::Budget(budget) => budget::run(&session()?, &budget, form).await,
            Command::Vault { command } => vaults::run(&session()?, command, form).await,
            Command::Upgrade => upgrade::run(&session()?, form).await,
            Command::Sync(sync) => sync::run(config()?, &sync, form).await,
            Command::Load(load) => load::run(&config()?, &load, form).await,
            Command::Unload { name } => load::unload(&config()?, &name, form).await,
            Command::Import(import) => load::import(&session()?, &import, form).await,
            Command::Add(add) => edit::add(&config()?, &add, form).await,
            Command::Remove(remove) => edit::remove(&config()?, &remove, form).await,
            Command::Reshare => edit::reshare(&session()?, form).await,
            Command::Check { addresses } => check::run(&session()?, &addresses, form).await,
            Command::Why { address } => show::why(&session()?, address, form).await,
            Command::List { list, summary: false } => {
                show::list(&session()?, list.as_ref(), form).await
            }
            Command::List { list, summary: true } => {
                summary::run(&config()?, list.as_ref(), form).await
            }
            Command::Export => show::export(&session()?, form).await,
            Command::Status => status::run(&session()?, form).await,
        }
    });
    runtime.shutdown_background();
    result
}
