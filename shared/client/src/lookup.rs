//! Asking the servers about addresses.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_filter::Pseudonym;
use blindwall_mpc::{Csprng, Gf251, Party, PartySet};
use futures_util::{StreamExt, TryStreamExt, stream};
use zeroize::Zeroizing;

use crate::audit::Decision;
use crate::health::SILENCE;
use crate::metrics::Fault;
use crate::tally::Tally;
use crate::verdict::{unmask, verdicts};
use crate::{Call, Client, Failure, Shared, View};
use blindwall_protocol::message::{BATCH_TIME, Lookup, MAX_BATCH, Refusal, Reply, Request};
use blindwall_protocol::vote::{BatchId, Outcome};
use blindwall_protocol::{Elements, Version};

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
    pub version: Version,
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
    pub(crate) const REASONS: [&str; 4] = ["no_quorum", "timeout", "inconsistent", "refused"];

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
struct Unmasking {
    view: Arc<View>,
    mask: Zeroizing<Vec<Gf251>>,
    /// The result of a probe whose pseudonym is listed.
    listed: Gf251,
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
        let all =
            Verdicts { version: Version(u64::MAX), listed: Vec::with_capacity(addresses.len()) };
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
        let (mut attempt, unmasking) = match self.ask(addresses, 1) {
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
            attempt.results(&self.shared, &unmasking).filter(|_| !attempt.tally.inconsistent);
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
        let (mut attempt, unmasking) = self.ask(addresses, cluster.lookup_quorum())?;
        metrics.prepare.observe((attempt.sent - started).as_secs_f64());

        let (deadline, mut decoding) = (deadline.min(attempt.sent + BATCH_TIME), Duration::ZERO);
        let results = loop {
            let reachable =
                attempt.answers + attempt.call.awaited().len() >= cluster.lookup_quorum();
            let response = if reachable { attempt.call.next(deadline).await } else { None };
            let (server, response) = response.ok_or_else(|| attempt.failure(shared))?;
            let arrived = Instant::now();
            attempt.count(shared, server, response);
            let results = attempt.results(shared, &unmasking);
            decoding += arrived.elapsed();
            if let Some(results) = results {
                break results?;
            }
        };
        metrics.wait.observe(attempt.sent.elapsed().saturating_sub(decoding).as_secs_f64());
        metrics.decode.observe(decoding.as_secs_f64());

        let lengths = &cluster.choices().lengths;
        let probes = addresses.iter().map(|&address| lengths.probes(address).len());
        let listed = verdicts(&results, unmasking.listed, probes.clone());
        if let (Some(audit), Some(certificate)) =
            (&shared.audit, attempt.tally.certificate(cluster))
        {
            let mask = Elements::from(&unmasking.mask[..]);
            let decision =
                Decision::new(certificate, mask, unmasking.listed.value(), probes, &listed);
            audit.record(decision, addresses);
        }
        if !attempt.call.awaited().is_empty() {
            tokio::spawn(attempt.check_stragglers(shared.clone()));
        }
        Ok(Verdicts { version: unmasking.view.head().version, listed })
    }

    /// Sends a batch to the servers that are up, if there are at least `needed`.
    fn ask(
        &self,
        addresses: &[IpAddr],
        needed: usize,
    ) -> Result<(Attempt, Unmasking), LookupError> {
        let (node, cluster) = (&self.shared.node, &self.shared.node.cluster);
        let (view, servers, committee, mut rng) = self.choose_servers(needed)?;
        view.keys().ok_or(LookupError::Refused(Refusal::NotEnrolled))?;

        let pseudonyms: Vec<Pseudonym> =
            addresses.iter().flat_map(|&address| view.probes(address)).collect();
        let version = view.head().version;
        let filter = view.head().deal.layout.filter;
        let choices = cluster.choices();
        let probes = pseudonyms.len();
        let stream = self.shared.stream;
        let mut materials =
            filter.deal_probe_material(&*cluster.scheme, choices.evaluation, probes, &mut rng);
        let mask =
            Zeroizing::new(Gf251::random(&mut rng, if choices.agreement { probes } else { 0 }));
        let masks = Zeroizing::new(cluster.scheme.share(&mask, &mut rng));

        let call = self.call(servers.iter().map(|server| {
            let lookup = Lookup {
                stream,
                version,
                pseudonyms: pseudonyms.clone(),
                committee,
                material: std::mem::take(&mut materials[server.index()]),
                mask: masks[server.index()][..].into(),
            };
            (server, Request::Lookup(lookup))
        }));
        let subject = choices.agreement.then(|| Outcome {
            batch: BatchId { client: node.name(), stream, sequence: call.id },
            version,
            question: Outcome::question(&pseudonyms),
            masked: Elements::default(),
        });
        let tally = Tally::new(cluster, probes, subject);
        Ok((
            Attempt { call, tally, sent: Instant::now(), answers: 0, refusal: None },
            Unmasking { view, mask, listed: filter.listed_result(choices.evaluation) },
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
            state.links[server.index()].heard.and_then(|(_, shares)| shares.version())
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
        unmasking: &Unmasking,
    ) -> Option<Result<Zeroizing<Vec<Gf251>>, LookupError>> {
        let results = unmask(self.tally.values(&shared.node.cluster)?, &unmasking.mask);
        // No honest result is higher, which catches a careless liar even under a scheme that trusts all.
        let possible = results.iter().all(|result| result.value() <= unmasking.listed.value());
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
