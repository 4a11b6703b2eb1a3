//! `make bench`: Blindwall beside what a user would compare it with, in private namespaces.
//!
//! Each case takes turns with its peer, so both meet the same noise. A wrong answer ends the run.

mod asker;
mod bare;
mod bench;
mod cases;
mod delay;
mod list;
mod loopback;
mod plot;
mod report;
mod site;
mod textbook;
mod traffic;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use blindwall_testbed::{enter_sandbox, sandboxed_self};
use clap::{Parser, ValueEnum};

use bench::{BUDGET, Bench};
use blindwall_protocol::budget::Budget;
use cases::Case;

/// Measures Blindwall beside its peers, and prints the results as Markdown.
#[derive(Parser)]
struct Arguments {
    /// The cases to run [default: all]
    cases: Vec<Case>,
    /// Use small lists and few rounds. This checks the benchmark, and its figures mean little
    #[arg(long)]
    quick: bool,
    /// Where the plot goes, and the servers' files. Choose a real disk, so that syncs count
    #[arg(long, default_value = "target/bench")]
    folder: PathBuf,
    /// A Python that has MPyC
    #[arg(long, default_value = "target/bench/venv/bin/python")]
    python: PathBuf,
}

fn main() -> Result<()> {
    let Arguments { cases, quick, folder, python } = Arguments::parse();
    if !enter_sandbox() {
        let status = sandboxed_self().args(std::env::args_os().skip(1)).status();
        let status = status.context("cannot run unshare, from util-linux")?;
        ensure!(status.success(), "the benchmark did not finish");
        return Ok(());
    }

    std::fs::create_dir_all(&folder).with_context(|| folder.display().to_string())?;
    let (bench, start) = (Bench::new(quick, std::path::absolute(folder)?, python), Instant::now());
    let Budget { rate, burst } = Budget::DEFAULT;
    println!(
        "Gateways have `init --budget {BUDGET} --burst {BUDGET}`. With the default budget, a gateway \
         asks about {rate} unseen peers a second once its burst of {burst} is spent."
    );
    for case in Case::value_variants() {
        if cases.is_empty() || cases.contains(case) {
            case.run(&bench);
            eprintln!("({:.0} s so far)", start.elapsed().as_secs_f64());
        }
    }
    Ok(())
}
