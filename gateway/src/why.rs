//! `why`: what this gateway makes of a peer, asked with its own key and settings.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use blindwall_client::{Client, ClientOptions};
use ipnet::IpNet;

use crate::config::Config;
use crate::readiness::why_no_verdicts;
use crate::{daemon, keys};

/// The vault that every rule is in.
const VAULT: &str = "main";

/// The most addresses that are asked about before their lines are printed.
const GROUP: usize = 4096;
const GROUP_TIME: Duration = Duration::from_secs(15);
const CONNECT_TIME: Duration = Duration::from_secs(5);
const MAX_LINE: usize = 4096;

/// An address, with the text that it was given as.
#[derive(Clone)]
pub struct Peer {
    text: String,
    address: IpAddr,
}

/// One of the command's arguments.
#[derive(Clone)]
pub enum Argument {
    Peer(Peer),
    StandardInput,
}

impl Argument {
    pub fn parse(text: &str) -> Result<Self> {
        if text == "-" { Ok(Self::StandardInput) } else { Peer::parse(text).map(Self::Peer) }
    }
}

impl Peer {
    fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        let address = text.parse::<IpAddr>().map_err(|_| {
            anyhow!("{text:?} is not an address: write one as in 192.0.2.7 or 2001:db8::7")
        })?;
        Ok(Self { text: text.into(), address: address.to_canonical() })
    }
}

/// Prints a line for each address, and then fails if any was `unknown`.
pub fn run(path: &Path, arguments: &[Argument]) -> Result<()> {
    let config = Config::load(path)?;
    if config.monitor {
        eprintln!("note: this gateway only monitors, so a peer that is blocked still passes");
    }
    let runtime = daemon::runtime()?;
    let mut asker = Asker { exempt: config.exempt_networks(), config, path, failure: None };
    let mut answer = |peers: &[Peer]| runtime.block_on(asker.answer(peers));

    let mut given = Vec::new();
    for argument in arguments {
        match argument {
            Argument::Peer(peer) => given.push(peer.clone()),
            Argument::StandardInput => {
                answer(&std::mem::take(&mut given))?;
                read_groups(io::stdin().lock(), &mut answer)?;
            }
        }
    }
    given.chunks(GROUP).try_for_each(answer)?;
    asker.failure.map_or(Ok(()), |failure| Err(failure.context("no verdict")))
}

struct Asker<'a> {
    config: Config,
    path: &'a Path,
    exempt: Vec<IpNet>,
    /// Why a lookup failed. No other is tried after that.
    failure: Option<anyhow::Error>,
}

impl Asker<'_> {
    async fn answer(&mut self, peers: &[Peer]) -> Result<()> {
        let is_exempt = |address: &IpAddr| self.exempt.iter().any(|net| net.contains(address));
        let checked = peers.iter().map(|peer| peer.address).filter(|address| !is_exempt(address));
        let checked: Vec<_> = checked.collect();
        let mut listed = Vec::new();
        if !checked.is_empty() && self.failure.is_none() {
            match self.look_up(&checked).await {
                Ok(verdicts) => listed = verdicts,
                Err(failure) => self.failure = Some(failure),
            }
        }
        let mut blocked = listed.into_iter().map(|listed| self.config.blocks(listed));
        let mut out = BufWriter::new(io::stdout().lock());
        for Peer { text, address } in peers {
            match (!is_exempt(address)).then(|| blocked.next()) {
                None => writeln!(out, "{text} exempt"),
                Some(None) => writeln!(out, "{text} unknown"),
                Some(Some(false)) => writeln!(out, "{text} allowed"),
                Some(Some(true)) => writeln!(out, "{text} blocked {VAULT}"),
            }?;
        }
        Ok(out.flush()?)
    }

    /// Connects for each group, since nothing serves the links while the next one is awaited.
    async fn look_up(&self, addresses: &[IpAddr]) -> Result<Vec<bool>> {
        let node = keys::load(&self.config, self.path)?;
        let (client, _) = Client::start(node, ClientOptions::default());
        client
            .until(Instant::now() + CONNECT_TIME, |client| why_no_verdicts(client).is_none())
            .await;
        if let Some(problem) = why_no_verdicts(&client) {
            bail!("{}", problem.text);
        }
        Ok(client.lookup(addresses, Instant::now() + GROUP_TIME).await?.listed)
    }
}

/// Hands over the addresses as they arrive, so that a pipe gets its answers without closing.
fn read_groups(input: impl Read, mut answer: impl FnMut(&[Peer]) -> Result<()>) -> Result<()> {
    let mut input = BufReader::with_capacity(256 << 10, input);
    let mut group = Vec::new();
    let mut line = Vec::new();
    for number in 1u64.. {
        line.clear();
        if (&mut input).take(MAX_LINE as u64).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        match parse_line(&line).with_context(|| format!("line {number}")) {
            Ok(peer) => group.extend(peer),
            Err(error) => return answer(&group).and(Err(error)),
        }
        if group.len() == GROUP || input.buffer().is_empty() {
            answer(&std::mem::take(&mut group))?;
        }
    }
    answer(&group)
}

fn parse_line(line: &[u8]) -> Result<Option<Peer>> {
    ensure!(line.len() < MAX_LINE, "it is over {MAX_LINE} bytes: give one address a line");
    ensure!(!line.contains(&0), "it is not UTF-8 text: save the file as UTF-8");
    let line = String::from_utf8_lossy(line);
    let text = line.trim_start_matches('\u{feff}').split('#').next().unwrap_or_default().trim();
    (!text.is_empty()).then(|| Peer::parse(text)).transpose()
}
