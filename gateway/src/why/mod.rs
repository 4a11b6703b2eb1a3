//! `why`: what this gateway makes of a peer, asked with its own key and settings.

mod ask;

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;

use self::ask::Asker;
use crate::config::Config;
use crate::daemon;
use crate::vaults::Judgement;

/// The most addresses that are asked about before their lines are printed.
const GROUP: usize = 4096;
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
    let exempt = config.exempt_networks();
    let mut asker = Asker::new(&config, path);
    let mut has_unknown = false;
    let mut answer = |peers: &[Peer]| {
        has_unknown |= runtime.block_on(print_lines(&mut asker, &exempt, peers))?;
        Ok(())
    };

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
    if has_unknown { Err(asker.into_failure().context("no verdict")) } else { Ok(()) }
}

/// Tells whether any peer was `unknown`.
async fn print_lines(asker: &mut Asker<'_>, exempt: &[IpNet], peers: &[Peer]) -> Result<bool> {
    let is_exempt = |address: &IpAddr| exempt.iter().any(|net| net.contains(address));
    let checked = peers.iter().map(|peer| peer.address).filter(|address| !is_exempt(address));
    let (judgements, names) = asker.judge(&checked.collect::<Vec<_>>()).await;
    let words = |vaults| names.of(vaults).map(String::from).collect::<Vec<_>>().join(" ");

    let mut judgements = judgements.into_iter();
    let mut has_unknown = false;
    let mut out = BufWriter::new(io::stdout().lock());
    for Peer { text, address } in peers {
        match (!is_exempt(address)).then(|| judgements.next()) {
            None => writeln!(out, "{text} exempt"),
            Some(Some(Judgement::Blocked { by })) => writeln!(out, "{text} blocked {}", words(by)),
            Some(Some(Judgement::Allowed { would_block })) => {
                if !would_block.is_empty() {
                    let by = words(would_block);
                    eprintln!("note: {text} would be blocked but for `monitor_vaults`, by {by}");
                }
                writeln!(out, "{text} allowed")
            }
            Some(_) => {
                has_unknown = true;
                writeln!(out, "{text} unknown")
            }
        }?;
    }
    out.flush()?;
    Ok(has_unknown)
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
