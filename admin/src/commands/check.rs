//! `check`: asking the servers about addresses, as a gateway would.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use blindwall_lists::parse_address;

use crate::output::{BadUsage, Form};
use crate::session::{Need, Session};

/// The most addresses asked about before their verdicts are printed.
const GROUP: usize = 4096;
const GROUP_TIME: Duration = Duration::from_secs(15);
const MAX_LINE: usize = 4096;

/// Addresses, each with the text that it was given as.
type Group = Vec<(String, IpAddr)>;

pub async fn run(session: &Session, arguments: &[String], form: Form) -> Result<()> {
    if arguments == ["-"] {
        session.require(Need::Verdicts).await?;
        let mut input =
            Input { lines: BufReader::with_capacity(256 << 10, io::stdin().lock()), number: 0 };
        while let Some(group) = input.next_group()? {
            answer(session, &group, form).await?;
        }
    } else {
        let parse = |text: &String| match parse_address(text) {
            Ok(address) => Ok((text.trim().to_owned(), address)),
            Err(error) => Err(BadUsage(format!("{text:?}: {error}"))),
        };
        let all: Group = arguments.iter().map(parse).collect::<Result<_, _>>()?;
        session.require(Need::Verdicts).await?;
        for group in all.chunks(GROUP) {
            answer(session, group, form).await?;
        }
    }
    session.warn_of_liars();
    Ok(())
}

async fn answer(session: &Session, group: &[(String, IpAddr)], form: Form) -> Result<()> {
    let addresses: Vec<_> = group.iter().map(|(_, address)| *address).collect();
    let verdicts = session.client().lookup(&addresses, Instant::now() + GROUP_TIME).await;
    let verdicts = verdicts.map_err(|error| {
        anyhow!("no verdict: {error}; see `blindwall status`{}", session.troubles())
    })?;
    let mut out = BufWriter::new(io::stdout().lock());
    for ((text, _), listed) in group.iter().zip(verdicts.listed) {
        match form {
            Form::Text => writeln!(out, "{text} {}", if listed { "blocked" } else { "allowed" })?,
            // One object a line, so that a pipe gets each answer as it comes.
            Form::Json => {
                writeln!(out, "{}", serde_json::json!({ "address": text, "blocked": listed }))?
            }
        }
    }
    Ok(out.flush()?)
}

struct Input<R> {
    lines: BufReader<R>,
    number: u64,
}

impl<R: Read> Input<R> {
    /// The addresses that have arrived, so that a pipe gets its answers without closing.
    fn next_group(&mut self) -> Result<Option<Group>> {
        let (mut group, mut line) = (Group::new(), Vec::new());
        while group.len() < GROUP && (group.is_empty() || !self.lines.buffer().is_empty()) {
            line.clear();
            if (&mut self.lines).take(MAX_LINE as u64).read_until(b'\n', &mut line)? == 0 {
                break;
            }
            self.number += 1;
            ensure!(
                line.len() < MAX_LINE,
                "line {} is over {MAX_LINE} bytes; give one address a line",
                self.number
            );
            let text = String::from_utf8_lossy(&line);
            let text =
                text.trim_start_matches('\u{feff}').split('#').next().unwrap_or_default().trim();
            if !text.is_empty() {
                group.push((
                    text.to_owned(),
                    parse_address(text).with_context(|| format!("line {}", self.number))?,
                ));
            }
        }
        Ok(Some(group).filter(|group| !group.is_empty()))
    }
}
