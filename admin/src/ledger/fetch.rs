//! Getting ledger pages back from the servers' shares of them.
//!
//! A page's encryption authenticates it, so any `t` honest servers are enough, and a liar's share
//! is found by trying the others.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use blindwall_mpc::PartySet;
use blindwall_protocol::layout::PAGE;
use blindwall_protocol::message::{MAX_READ, Reply, Request};
use blindwall_protocol::{Elements, Version};
use futures_util::{StreamExt, stream};

use super::{LedgerKey, Text};
use crate::output::progress;
use crate::session::Session;

const PIPELINE: usize = 4;
const READ_TIME: Duration = Duration::from_secs(15);

pub async fn pages(
    session: &Session,
    key: &LedgerKey,
    version: Version,
    pages: &[u32],
) -> Result<Vec<Text>> {
    let bar = progress("reading the ledger", pages.len() * PAGE);
    let mut reads = stream::iter(pages.chunks(MAX_READ))
        .map(|pages| read(session, key, version, pages))
        .buffered(PIPELINE);
    let mut texts = Vec::with_capacity(pages.len());
    while let Some(read) = reads.next().await {
        texts.extend(read?);
        bar.set_position((texts.len() * PAGE) as u64);
    }
    Ok(texts)
}

async fn read(
    session: &Session,
    key: &LedgerKey,
    version: Version,
    pages: &[u32],
) -> Result<Vec<Text>> {
    let scheme = &session.cluster().ledger_scheme;
    let request = |server| (server, Request::Read { version, pages: pages.to_vec() });
    let (mut call, deadline) = (
        session.client().call(session.reachable().iter().map(request)),
        Instant::now() + READ_TIME,
    );

    let mut replies: Vec<Elements> = vec![Elements::default(); scheme.parties()];
    let (mut replied, mut trusted, mut texts) =
        (PartySet::default(), PartySet::default(), Vec::new());
    while let Some((server, response)) = call.next(deadline).await {
        match response {
            Ok(Reply::Pages(shares)) if shares.len() == pages.len() * PAGE => {
                replies[server.index()] = shares
            }
            _ => continue,
        }
        replied.insert(server);
        for (index, &page) in pages.iter().enumerate().skip(texts.len()) {
            let open = |servers: PartySet| {
                let share = |server| {
                    servers
                        .contains(server)
                        .then(|| &replies[server.index()][index * PAGE..][..PAGE])
                };
                let shares: Vec<_> = session.cluster().parties().map(share).collect();
                Some((servers, key.decrypt(page, &scheme.reconstruct(&shares).ok()?.values)?))
            };
            let Some((servers, text)) =
                open(trusted).or_else(|| replied.subsets(scheme.threshold()).find_map(open))
            else {
                break;
            };
            trusted = servers;
            texts.push(text);
        }
        if texts.len() == pages.len() {
            return Ok(texts);
        }
    }
    bail!(
        "fewer than {} servers sent sound shares of the ledger; nothing was changed{}",
        scheme.threshold(),
        session.troubles()
    )
}
