//! This server's part in one batch of lookups: evaluate, and under agreement, mask, open and vote.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use blindwall_filter::{ComputeError, Probes};
use blindwall_mpc::{Context, Csprng, PartySet, slice};
use blindwall_protocol::Elements;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::identity::Identity;
use blindwall_protocol::message::{Answer, BATCH_TIME, Computation, Lookup, Refusal, ShareState};
use blindwall_protocol::vote::{BatchId, Outcome};
use prometheus::Histogram;
use tokio::time::{timeout, timeout_at};

use crate::liars::Liars;
use crate::peers::{Exchange, Peers};
use crate::store::Store;
use crate::threads::lock;

/// How long after answering we still check what slower peers send.
const STRAGGLERS: Duration = Duration::from_millis(500);

pub struct LookupService {
    pub cluster: Arc<Cluster>,
    pub identity: Arc<Identity>,
    pub store: Arc<Store>,
    pub peers: Arc<Peers>,
    pub liars: Arc<Liars>,
    /// Of the time from a batch's arrival to its answer.
    pub durations: Histogram,
    pub rng: Mutex<Csprng>,
}

impl LookupService {
    /// Answers a batch through `reply`, as soon as it can. If it `may_linger`, it then checks the
    /// slower peers' shares too. Gives the servers whose shares were wrong.
    pub async fn serve(
        &self,
        batch: BatchId,
        lookup: Lookup,
        reply: impl FnOnce(Result<Answer, Refusal>),
        may_linger: impl FnOnce() -> bool,
    ) -> PartySet {
        let arrived = Instant::now();
        let deadline = arrived + BATCH_TIME;
        let choices = self.cluster.choices();
        let probes = match self.read(&lookup, deadline).await {
            Ok(probes) => probes,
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
            && let Some(shares) = probes.evaluate_alone(choices.evaluation)
        {
            answer(Ok(Answer { shares: shares.into(), vote: None }));
            return PartySet::default();
        }

        let Some(mut exchange) =
            Exchange::open(&self.peers, Computation::Lookup(batch), Some(deadline))
        else {
            answer(Err(Refusal::Malformed));
            return PartySet::default();
        };
        // No scheme sends more than two elements for each one read, and a seed for each step.
        exchange.allow(4 * probes.as_bytes().len() + 1024);
        let parties = self.cluster.scheme.parties();
        let rng = lock(&self.rng).fork();
        let mut context = Context::new(self.peers.me, parties, &mut exchange, rng);
        answer(self.answer_with_peers(&mut context, batch, &lookup, probes).await);

        let everyone_asked = lookup.committee.len() == parties;
        drop(lookup);
        if may_linger() {
            let patience = if everyone_asked { STRAGGLERS } else { STRAGGLERS / 10 };
            let _ = timeout(patience, context.check_late()).await;
        }
        self.liars.note(context.liars());
        context.liars()
    }

    /// Waits for a batch's version, if that is still on its way, and reads our shares for it.
    async fn read(&self, lookup: &Lookup, deadline: Instant) -> Result<Probes, Refusal> {
        let settled =
            |shares: &ShareState| shares.version().is_none_or(|version| version >= lookup.version);
        if !settled(&self.store.state()) {
            let _ = timeout_at(deadline.into(), self.store.watch_state().wait_for(settled)).await;
        }
        let behind = self.store.version() < Some(lookup.version);
        let memory = self.store.memory.read();
        let shares = memory.for_lookup(lookup.version, Instant::now());
        let probes = shares.and_then(|shares| shares.probes(lookup.version, &lookup.pseudonyms));
        probes.ok_or(if behind { Refusal::Behind } else { Refusal::Superseded })
    }

    async fn answer_with_peers(
        &self,
        context: &mut Context<'_>,
        batch: BatchId,
        lookup: &Lookup,
        probes: Probes,
    ) -> Result<Answer, Refusal> {
        let scheme = &*self.cluster.scheme;
        let choices = self.cluster.choices();
        let shares = probes.evaluate(
            scheme,
            choices.evaluation,
            context,
            &lookup.material,
            lookup.committee,
        );
        let mut shares = shares.await.map_err(|error| match error {
            ComputeError::DamagedShare => Refusal::Storage,
            ComputeError::MalformedAdjustment | ComputeError::Protocol(_) => Refusal::Peers,
        })?;
        if !choices.agreement {
            return Ok(Answer { shares: shares.into(), vote: None });
        }
        if lookup.mask.len() != shares.len() {
            return Err(Refusal::Malformed);
        }
        slice::add(&mut shares, &lookup.mask);
        // If they cannot be opened there is no vote, but our share still helps to show who is at fault.
        let masked = scheme.open(context, &shares).await.ok();
        let vote = masked.map(|masked| self.vote(batch, lookup, masked.into()));
        Ok(Answer { shares: shares.into(), vote })
    }

    fn vote(&self, batch: BatchId, lookup: &Lookup, masked: Elements) -> (Elements, [u8; 64]) {
        let question = Outcome::question(&lookup.pseudonyms);
        let outcome = Outcome { batch, version: lookup.version, question, masked };
        let signature = self.identity.sign(&outcome.to_sign(self.cluster.id()));
        (outcome.masked, signature)
    }
}
