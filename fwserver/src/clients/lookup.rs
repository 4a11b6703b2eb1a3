//! This server's part in one batch of lookups: read, evaluate and blind, and under agreement, mask,
//! open and vote.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use blindwall_filter::{Blinding, ComputeError, Place, Probes};
use blindwall_mpc::{Context, Csprng, Gf251, Party, PartySet, slice};
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::identity::Identity;
use blindwall_protocol::message::{Answer, BATCH_TIME, Computation, Lookup, Refusal, ShareState};
use blindwall_protocol::vote::{BatchId, Outcome, Vote};
use prometheus::Histogram;
use tokio::time::{timeout, timeout_at};

use crate::peers::Exchange;
use crate::threads::lock;
use crate::vaults::Vault;

/// How long after answering we still check what slower peers send.
const STRAGGLERS: Duration = Duration::from_millis(500);

pub struct LookupService {
    pub cluster: Arc<Cluster>,
    pub identity: Arc<Identity>,
    pub me: Party,
    /// Of the time from a batch's arrival to its answer.
    pub durations: Histogram,
    pub rng: Mutex<Csprng>,
}

/// All that a batch needs from our shares.
struct Reading {
    subject: Outcome,
    places: Vec<Place>,
    probes: Probes,
    /// The result for a place that is in the Bloom filter.
    listed: Gf251,
    /// None in format 1.
    blinding: Option<Blinding>,
}

impl LookupService {
    /// Answers a batch through `reply`, as soon as it can. If it `may_linger`, it then checks the
    /// slower peers' shares too. Gives the servers whose shares were wrong.
    pub async fn serve(
        &self,
        vault: &Vault,
        batch: BatchId,
        lookup: Lookup,
        reply: impl FnOnce(Result<Answer, Refusal>),
        may_linger: impl FnOnce() -> bool,
    ) -> PartySet {
        let arrived = Instant::now();
        let deadline = arrived + BATCH_TIME;
        let choices = self.cluster.choices();
        let mut reading = match self.read(vault, batch, &lookup, deadline).await {
            Ok(reading) => reading,
            Err(refusal) => {
                reply(Err(refusal));
                return PartySet::default();
            }
        };
        let answer = |answer| {
            reply(answer);
            self.durations.observe(arrived.elapsed().as_secs_f64());
        };
        if !choices.agreement
            && let Some(results) = reading.probes.evaluate_alone(choices.evaluation)
        {
            answer(Ok(Answer { shares: self.blind(&mut reading, results).into(), vote: None }));
            return PartySet::default();
        }

        let Some(mut exchange) =
            Exchange::open(&vault.peers, Computation::Lookup(batch), Some(deadline))
        else {
            answer(Err(Refusal::Malformed));
            return PartySet::default();
        };
        // No scheme sends more than two elements for each one read, and a seed for each step.
        exchange.allow(4 * reading.probes.elements() + 1024);
        let parties = self.cluster.scheme.parties();
        let rng = lock(&self.rng).fork();
        let mut context = Context::new(self.me, parties, &mut exchange, rng);
        answer(self.answer_with_peers(&mut context, &lookup, reading).await);

        let everyone_asked = lookup.committee.len() == parties;
        drop(lookup);
        if may_linger() {
            let patience = if everyone_asked { STRAGGLERS } else { STRAGGLERS / 10 };
            let _ = timeout(patience, context.check_late()).await;
        }
        vault.liars.note(context.liars());
        context.liars()
    }

    /// Waits for a batch's version, if that is still on its way, and reads our shares for it.
    async fn read(
        &self,
        vault: &Vault,
        batch: BatchId,
        lookup: &Lookup,
        deadline: Instant,
    ) -> Result<Reading, Refusal> {
        let Lookup { version, format, ref question, .. } = *lookup;
        let store = &vault.store;
        let settled = |shares: &ShareState| shares.version().is_none_or(|ours| ours >= version);
        if !settled(&store.state()) {
            let _ = timeout_at(deadline.into(), store.watch_state().wait_for(settled)).await;
        }
        let missing =
            if store.version() < Some(version) { Refusal::Behind } else { Refusal::Superseded };
        let memory = store.memory.read();
        let shares = memory.for_lookup(version, Instant::now()).ok_or(missing)?;
        if shares.layout.format != format {
            return Err(Refusal::WrongFormat);
        }

        let choices = self.cluster.choices();
        let key = shares.key();
        let places = match &key {
            Some(key) => question.places(&choices.lengths, key).ok_or(Refusal::Malformed)?,
            None => question.unkeyed_places(),
        };
        let subject = Outcome::subject(batch, vault.name, version, format, question);
        Ok(Reading {
            probes: shares.probes(version, &places).ok_or(missing)?,
            listed: shares.layout.filter.listed_result(choices.evaluation),
            blinding: key.map(|key| key.blinding(&subject.to_sign(self.cluster.id()))),
            places,
            subject,
        })
    }

    /// Our answer, from our shares of the results. It starts with what stands for those.
    fn blind(&self, reading: &mut Reading, results: Vec<Gf251>) -> Vec<Gf251> {
        let Some(blinding) = reading.blinding.take() else { return results };
        blinding.answer(&*self.cluster.scheme, self.me, &reading.places, &results, reading.listed)
    }

    async fn answer_with_peers(
        &self,
        context: &mut Context<'_>,
        lookup: &Lookup,
        mut reading: Reading,
    ) -> Result<Answer, Refusal> {
        let scheme = &*self.cluster.scheme;
        let choices = self.cluster.choices();
        let results = reading.probes.evaluate(
            scheme,
            choices.evaluation,
            context,
            &lookup.material,
            lookup.committee,
        );
        let results = results.await.map_err(|error| match error {
            ComputeError::DamagedShare => Refusal::Storage,
            ComputeError::MalformedAdjustment | ComputeError::Protocol(_) => Refusal::Peers,
        })?;
        let length = results.len();
        let mut shares = self.blind(&mut reading, results);
        if !choices.agreement {
            return Ok(Answer { shares: shares.into(), vote: None });
        }
        if lookup.mask.len() != length {
            return Err(Refusal::Malformed);
        }
        slice::add(&mut shares[..length], &lookup.mask);
        // If they cannot be opened there is no vote, but our share still helps to show who is at fault.
        let vote = scheme.open(context, &shares[..length]).await.ok().map(|masked| {
            let outcome = Outcome { masked: masked.into(), ..reading.subject };
            let signature =
                lookup.signed.then(|| self.identity.sign(&outcome.to_sign(self.cluster.id())));
            Vote { masked: outcome.masked, signature }
        });
        Ok(Answer { shares: shares.into(), vote })
    }
}
