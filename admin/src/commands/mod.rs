//! One function for each command.

mod check;
mod edit;
mod init;
mod load;
mod members;
mod replace;
mod show;
mod status;
mod sync;

use anyhow::Result;

use crate::cli::{Arguments, Command};
use crate::config::Config;
use crate::session::Session;

pub fn run(Arguments { config, command }: Arguments) -> Result<()> {
    let config = || Config::find(config.as_deref());
    let session = || config()?.load_node().map(Session::start);
    // Commands compute and read files on this thread, while the worker keeps the links alive.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let result = runtime.block_on(async {
        match command {
            Command::Init(init) => init::run(&init),
            Command::Inspect { source, reading, json } => load::inspect(&source, &reading, json),
            Command::Audit { file, cluster } => show::audit(&file, cluster, config),
            Command::Renew { name, output, days } => {
                members::renew(&config()?, name, output.as_deref(), days).await
            }
            Command::Enroll { role, dir, gateway } => {
                members::enroll(&config()?, role, &dir, &gateway).await
            }
            Command::Sync(caution) => sync::run(&config()?, caution).await,
            Command::Load(load) => load::run(&session()?, &load).await,
            Command::Unload { name } => load::unload(&session()?, &name).await,
            Command::Import { source, force } => load::import(&session()?, &source, force).await,
            Command::Add(add) => edit::add(&session()?, &add).await,
            Command::Remove(remove) => edit::remove(&session()?, &remove).await,
            Command::Reshare => edit::reshare(&session()?).await,
            Command::Revoke { name } => members::revoke(&session()?, name).await,
            Command::Check { addresses } => check::run(&session()?, &addresses).await,
            Command::Why { address } => show::why(&session()?, address).await,
            Command::List { list } => show::list(&session()?, list.as_ref()).await,
            Command::Export => show::export(&session()?).await,
            Command::Status { json } => status::run(&session()?, json).await,
        }
    });
    runtime.shutdown_background();
    result
}
