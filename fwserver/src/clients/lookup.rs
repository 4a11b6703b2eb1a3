//! This server's part in one batch of lookups: evaluate, and under agreement, mask, open and vote.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use blindwall_mpc::{Context, Gf251, PartySet, slice};
use blindwall_protocol::cluster::Evaluation;
use blindwall_protocol::identity::Role;
use blindwall_protocol::message::{
    Answer, BATCH_TIME, Holding, Lookup, MAX_BATCH, Refusal, Reply, Session,
};
use blindwall_protocol::vote::{BatchId, Outcome};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{timeout, timeout_at};

use super::Connection;
use crate::peers::Exchange;
use crate::server::Server;

/// How long after answering we still check what slower peers send.
const STRAGGLERS: Duration = Duration::from_millis(500);

/// Our shares of a batch's cells.
struct Cells {
    bits: Vec<u8>,
    hashes: usize,
}

pub(super) async fn serve(
    connection: &Connection,
    id: u64,
    lookup: Lookup,
    permit: OwnedSemaphorePermit,
) {
    let (server, arrived) = (&*connection.server, Instant::now());
    let (cluster, deadline) = (&server.node.cluster, arrived + BATCH_TIME);
    let answer = |result: Result<Answer, Refusal>| {
        connection.reply(id, result.map(Reply::Answer));
        server.metrics.evaluation.observe(arrived.elapsed().as_secs_f64());
    };
    let cells = match gather(connection, &lookup, deadline).await {
        Ok(cells) => cells,
        Err(refusal) => return connection.reply(id, Err(refusal)),
    };
    if cluster.choices().evaluation == Evaluation::Sum && !cluster.choices().agreement {
        return answer(Ok(Answer {
            shares: Gf251::as_bytes(&sums(&cells, server.lanes())).to_vec(),
            vote: None,
        }));
    }

    let batch = BatchId { client: connection.caller.name, stream: lookup.stream, sequence: id };
    let Some(mut exchange) = Exchange::open(server, Session::Lookup(batch), Some(deadline)) else {
        return connection.reply(id, Err(Refusal::Malformed));
    };
    // No scheme sends more than two elements for each cell and a seed for each step.
    exchange.allow(4 * cells.bits.len() + 1024);
    let mut context =
        Context::new(server.me, cluster.scheme.parties(), &mut exchange, server.rng());
    answer(jointly(server, &mut context, batch, &lookup, cells).await);

    // Waiting for a silent peer must not use up the budget that new batches need.
    let everyone_asked = PartySet::from_bits(lookup.committee).len() == cluster.scheme.parties();
    drop(lookup);
    if permit.semaphore().available_permits() > super::BUDGET / 2 {
        let _ = timeout(
            if everyone_asked { STRAGGLERS } else { STRAGGLERS / 10 },
            context.check_late(),
        )
        .await;
    }
    server.note_liars(context.liars());
    connection.accused.fetch_or(context.liars().bits(), Ordering::Relaxed);
}

/// Admits a batch, waits for its version if that is still on its way, and reads its cells.
async fn gather(
    connection: &Connection,
    lookup: &Lookup,
    deadline: Instant,
) -> Result<Cells, Refusal> {
    let (server, name, probes) =
        (&connection.server, connection.caller.name, lookup.pseudonyms.len());
    if probes > MAX_BATCH {
        return Err(Refusal::Malformed);
    }
    if name.role == Role::Gateway && !server.quotas.spend(name, probes.max(1), Instant::now()) {
        server.metrics.limited.with_label_values(&[name.to_string()]).inc_by(probes as u64);
        return Err(Refusal::RateLimited);
    }
    connection.probes.inc_by(probes as u64);

    let settled =
        |holding: &Holding| holding.version().is_none_or(|version| version >= lookup.version);
    if !settled(&server.holding.borrow()) {
        let mut holding = server.holding.subscribe();
        let _ = timeout_at(deadline.into(), holding.wait_for(settled)).await;
    }
    let behind = server.applied() < Some(lookup.version);
    let held = server.held.read();
    let cells = held.for_lookup(lookup.version).and_then(|shares| {
        Some(Cells {
            bits: shares.bits(lookup.version, &lookup.pseudonyms)?,
            hashes: shares.layout.geometry.hashes(),
        })
    });
    cells.ok_or(if behind { Refusal::Behind } else { Refusal::Superseded })
}

/// Algorithm 9: each probe's shares add up to a share of how many of its cells are set.
fn sums(cells: &Cells, lanes: usize) -> Vec<Gf251> {
    let total =
        |bits: &mut dyn Iterator<Item = &u8>| Gf251::new(bits.map(|&bit| u64::from(bit)).sum());
    let probes = cells.bits.chunks_exact(cells.hashes * lanes);
    match lanes {
        1 => probes
            .map(|bits| Gf251::new(bits.iter().map(|&bit| u32::from(bit)).sum::<u32>().into()))
            .collect(),
        _ => probes
            .flat_map(|bits| {
                (0..lanes).map(move |lane| total(&mut bits[lane..].iter().step_by(lanes)))
            })
            .collect(),
    }
}

async fn jointly(
    server: &Server,
    context: &mut Context<'_>,
    batch: BatchId,
    lookup: &Lookup,
    cells: Cells,
) -> Result<Answer, Refusal> {
    let cluster = &server.node.cluster;
    let mut shares = match cluster.choices().evaluation {
        Evaluation::Sum => sums(&cells, server.lanes()),
        Evaluation::Product => {
            let bits = Gf251::from_bytes(&cells.bits).ok_or(Refusal::Storage)?;
            let committee = PartySet::from_bits(lookup.committee);
            let product =
                cluster.scheme.product(context, bits, cells.hashes, &lookup.material, committee);
            product.await.map_err(|_| Refusal::Peers)?
        }
    };
    let mut vote = None;
    if cluster.choices().agreement {
        let mask = Gf251::from_bytes(&lookup.mask).filter(|mask| mask.len() == shares.len());
        slice::add(&mut shares, mask.ok_or(Refusal::Malformed)?);
        // Without a vote, our share still helps the client to see who is at fault.
        if let Ok(masked) = cluster.scheme.open(context, &shares).await {
            let (question, masked) =
                (Outcome::question(&lookup.pseudonyms), Gf251::as_bytes(&masked).to_vec());
            let outcome = Outcome { batch, version: lookup.version, question, masked };
            let signature = server.node.identity.sign(&outcome.to_sign(cluster.id()));
            vote = Some((outcome.masked, signature));
        }
    }
    Ok(Answer { shares: Gf251::as_bytes(&shares).to_vec(), vote })
}
