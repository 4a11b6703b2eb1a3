//! Asking the servers about addresses.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_filter::Pseudonym;
use blindwall_mpc::{Csprng, Gf251, Party, PartySet, slice};
use futures_util::{StreamExt, TryStreamExt, stream};
use zeroize::Zeroizing;

use super::health::SILENCE;
use super::metrics::Fault;
use super::tally::Tally;
use super::{Call, Client, Failure, Shared, View};
use crate::audit::Decision;
use crate::cluster::Evaluation;
use crate::message::{BATCH_TIME, Lookup, MAX_BATCH, Refusal, Reply, Request};
use crate::vote::{BatchId, Outcome};

/// The batches of one large lookup that are in flight together.
const PIPELINE: usize = 4;

/// The longest pause before another attempt.
const RETRY: Duration = Duration::from_millis(50);

/// After this many attempts whose answers disagree, another will not help.
const DISAGREEMENTS: u32 = 8;

/// The answer to a lookup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdicts {
    /// The version at which they hold. A lookup of several batches gives the oldest.
    pub version: u64,
    /// Whether each address is listed, in the order asked.
    pub listed: Vec<bool>,
}

/// Why there is no verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LookupError {
    /// Too few servers are up with current shares.
    #[error("only {available} servers can answer, and a verdict needs {needed}")]
    NoQuorum {
        /// Those that can.
        available: usize,
        /// Those that must.
        needed: usize,
    },
    /// Too few answered before the deadline.
    #[error("the servers did not answer in time")]
    Timeout,
    /// More servers are wrong than this cluster can correct.
    #[error("the servers' answers disagree, and there are too few to tell which is wrong")]
    Inconsistent,
    /// Servers said no.
    #[error("a server refused: {0}")]
    Refused(Refusal),
}

impl LookupError {
    pub(super) const REASONS: [&str; 4] = ["no_quorum", "timeout", "inconsistent", "refused"];

    fn reason(self) -> &'static str {
        Self::REASONS[match self {
            Self::NoQuorum { .. } => 0,
            Self::Timeout => 1,
            Self::Inconsistent => 2,
            Self::Refused(_) => 3,
        }]
    }
}

/// One try at one batch, with masks and triples that are never used again.
struct Attempt {
    call: Call,
    tally: Tally,
    sent: Instant,
    answers: usize,
    refusal: Option<Refusal>,
}

/// What the client keeps back from the servers to read their answer.
struct Question {
    view: Arc<View>,
    mask: Zeroizing<Vec<Gf251>>,
}

impl Client {
    /// Whether each address is listed. It returns at the first trustworthy answer, and the
    /// stragglers are checked in the background.
    pub async fn lookup(
        &self,
        addresses: &[IpAddr],
        deadline: Instant,
    ) -> Result<Verdicts, LookupError> {
        let batch = MAX_BATCH / self.node().cluster.choices().lengths.most_probes();
        if addresses.len() <= batch {
            return self.batch(addresses, deadline).await;
        }
        let batches: Vec<_> =
            addresses.chunks(batch).map(|chunk| self.batch(chunk, deadline)).collect();
        let all = Verdicts { version: u64::MAX, listed: Vec::with_capacity(addresses.len()) };
        let join = async |mut all: Verdicts, part: Verdicts| {
            all.version = all.version.min(part.version);
            all.listed.extend(part.listed);
            Ok(all)
        };
        stream::iter(batches).buffered(PIPELINE).try_fold(all, join).await
    }

    /// Looks addresses up once and hears every server out, so that [`Client::health`] is fresh.
    /// Gives the servers that answered, and whether their answers could be trusted.
    pub async fn probe(
        &self,
        addresses: &[IpAddr],
        deadline: Instant,
    ) -> (PartySet, Result<(), LookupError>) {
        let (mut attempt, question) = match self.ask(addresses, 1) {
            Ok(asked) => asked,
            Err(error) => return (PartySet::default(), Err(error)),
        };
        let mut answered = PartySet::default();
        while let Some((server, response)) = attempt.call.next(deadline).await {
            if response.is_ok() {
                answered.insert(server);
            }
            attempt.count(&self.shared, server, response);
        }
        let results =
            attempt.results(&self.shared, &question).filter(|_| !attempt.tally.inconsistent);
        (answered, results.unwrap_or_else(|| Err(attempt.failure(&self.shared))).map(drop))
    }

    async fn batch(
        &self,
        addresses: &[IpAddr],
        deadline: Instant,
    ) -> Result<Verdicts, LookupError> {
        let (started, metrics) = (Instant::now(), &self.shared.metrics);
        let mut disagreements = 0;
        loop {
            let mut news = self.shared.news.subscribe();
            let error = match self.attempt(addresses, deadline).await {
                Ok(verdicts) => {
                    metrics.lookup.observe(started.elapsed().as_secs_f64());
                    return Ok(verdicts);
                }
                Err(error) => error,
            };
            disagreements += u32::from(error == LookupError::Inconsistent);
            let hopeless = error == LookupError::Refused(Refusal::NotEnrolled)
                || disagreements == DISAGREEMENTS;
            if !hopeless {
                let _ = tokio::time::timeout_at(
                    deadline.min(Instant::now() + RETRY).into(),
                    news.changed(),
                )
                .await;
            }
            if hopeless || Instant::now() >= deadline {
                metrics.failures.with_label_values(&[error.reason()]).inc();
                return Err(error);
            }
        }
    }

    async fn attempt(
        &self,
        addresses: &[IpAddr],
        deadline: Instant,
    ) -> Result<Verdicts, LookupError> {
        let (shared, started) = (&self.shared, Instant::now());
        let (cluster, metrics) = (&shared.node.cluster, &shared.metrics);
        let (mut attempt, question) = self.ask(addresses, cluster.lookup_quorum())?;
        metrics.prepare.observe((attempt.sent - started).as_secs_f64());

        let (deadline, mut decoding) = (deadline.min(attempt.sent + BATCH_TIME), Duration::ZERO);
        let results = loop {
            let reachable =
                attempt.answers + attempt.call.awaited().len() >= cluster.lookup_quorum();
            let response = if reachable { attempt.call.next(deadline).await } else { None };
            let (server, response) = response.ok_or_else(|| attempt.failure(shared))?;
            let arrived = Instant::now();
            attempt.count(shared, server, response);
            let results = attempt.results(shared, &question);
            decoding += arrived.elapsed();
            if let Some(results) = results {
                break results?;
            }
        };
        metrics.wait.observe(attempt.sent.elapsed().saturating_sub(decoding).as_secs_f64());
        metrics.decode.observe(decoding.as_secs_f64());

        let (head, choices) = (question.view.head(), cluster.choices());
        let full = choices.evaluation.listed(head.deal.layout.geometry.hashes());
        let probes = addresses.iter().map(|&address| choices.lengths.probes(address).len());
        let listed = Decision::verdicts(Gf251::as_bytes(&results), full, probes.clone());
        if let (Some(audit), Some(certificate)) =
            (&shared.audit, attempt.tally.certificate(cluster))
        {
            let mask = Gf251::as_bytes(&question.mask).to_vec();
            audit.record(Decision::new(certificate, mask, full, probes, &listed), addresses);
        }
        if !attempt.call.awaited().is_empty() {
            tokio::spawn(attempt.check_stragglers(shared.clone()));
        }
        Ok(Verdicts { version: head.version, listed })
    }

    /// Sends a batch to the servers that are up, if there are at least `needed`.
    fn ask(&self, addresses: &[IpAddr], needed: usize) -> Result<(Attempt, Question), LookupError> {
        let (node, cluster) = (&self.shared.node, &self.shared.node.cluster);
        let (view, servers, committee, mut rng) = self.choose_servers(needed)?;
        view.keys().ok_or(LookupError::Refused(Refusal::NotEnrolled))?;

        let pseudonyms: Vec<Pseudonym> =
            addresses.iter().flat_map(|&address| view.probes(address)).collect();
        let (version, hashes) = (view.head().version, view.head().deal.layout.geometry.hashes());
        let (choices, probes, stream) = (cluster.choices(), pseudonyms.len(), self.shared.stream);
        let mut materials = match choices.evaluation {
            Evaluation::Sum => vec![Vec::new(); cluster.scheme.parties()],
            Evaluation::Product => cluster.scheme.deal_product(probes, hashes, &mut rng),
        };
        let mask =
            Zeroizing::new(Gf251::random(&mut rng, if choices.agreement { probes } else { 0 }));
        let masks = Zeroizing::new(cluster.scheme.share(&mask, &mut rng));

        let call = self.call(servers.iter().map(|server| {
            let material = std::mem::take(&mut materials[server.index()]);
            let (pseudonyms, mask) =
                (pseudonyms.clone(), Gf251::as_bytes(&masks[server.index()]).to_vec());
            (
                server,
                Request::Lookup(Lookup {
                    stream,
                    version,
                    pseudonyms,
                    committee: committee.bits(),
                    material,
                    mask,
                }),
            )
        }));
        let subject = choices.agreement.then(|| Outcome {
            batch: BatchId { client: node.name(), stream, sequence: call.id },
            version,
            question: Outcome::question(&pseudonyms),
            masked: Vec::new(),
        });
        let tally = Tally::new(cluster, probes, subject);
        Ok((
            Attempt { call, tally, sent: Instant::now(), answers: 0, refusal: None },
            Question { view, mask },
        ))
    }

    /// The version to ask at, the servers to ask, those of them best placed to reshare, and randomness.
    fn choose_servers(
        &self,
        needed: usize,
    ) -> Result<(Arc<View>, PartySet, PartySet, Csprng), LookupError> {
        let (mut state, now) = (self.shared.state(), Instant::now());
        let servers = state.serving(now, SILENCE);
        let view = state.view.clone().filter(|_| servers.len() >= needed);
        let view = view.ok_or(LookupError::NoQuorum { available: servers.len(), needed })?;

        let version = |server: &Party| {
            state.links[server.index()].heard.and_then(|(_, holding)| holding.version())
        };
        let current: PartySet =
            servers.iter().filter(|server| version(server) >= Some(view.head().version)).collect();
        let committee =
            if current.len() >= self.node().cluster.lookup_quorum() { current } else { servers };
        Ok((view, servers, committee, state.rng.fork()))
    }
}

impl Attempt {
    fn count(&mut self, shared: &Shared, server: Party, response: Result<Reply, Failure>) {
        match response {
            Ok(Reply::Answer(answer)) => {
                shared.metrics.replies[server.index()].observe(self.sent.elapsed().as_secs_f64());
                self.answers += 1;
                self.tally.count(&shared.node.cluster, server, answer);
                shared.name_liars(self.tally.take_liars());
            }
            Ok(_) => shared.name_liars(PartySet::from_iter([server])),
            Err(Failure::Refused(refusal)) => self.refusal = Some(refusal),
            Err(Failure::Unreachable) => {}
        }
    }

    /// Each probe's unmasked result, once the answers settle it.
    fn results(
        &self,
        shared: &Shared,
        question: &Question,
    ) -> Option<Result<Zeroizing<Vec<Gf251>>, LookupError>> {
        let cluster = &shared.node.cluster;
        let mut results = Zeroizing::new(self.tally.values(cluster)?.to_vec());
        if !question.mask.is_empty() {
            slice::sub(&mut results, &question.mask);
        }
        // The schemes that promise nothing still catch a careless liar here.
        let full =
            cluster.choices().evaluation.listed(question.view.head().deal.layout.geometry.hashes());
        let possible = Gf251::as_bytes(&results).iter().all(|&result| result <= full);
        Some(if possible { Ok(results) } else { Err(LookupError::Inconsistent) })
    }

    fn failure(&self, shared: &Shared) -> LookupError {
        let (available, needed) =
            (self.answers + self.call.awaited().len(), shared.node.cluster.lookup_quorum());
        match self.refusal {
            _ if self.tally.inconsistent => LookupError::Inconsistent,
            Some(refusal) => LookupError::Refused(refusal),
            None if available < needed => LookupError::NoQuorum { available, needed },
            None => LookupError::Timeout,
        }
    }

    async fn check_stragglers(mut self, shared: Arc<Shared>) {
        let deadline = Instant::now() + SILENCE;
        while let Some((server, response)) = self.call.next(deadline).await {
            self.count(&shared, server, response);
        }
        self.call.awaited().iter().for_each(|server| shared.metrics.fault(server, Fault::Silent));
    }
}
