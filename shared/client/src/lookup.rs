//! Asking the servers about addresses.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_filter::{Blinded, Question, listed_probes};
use blindwall_mpc::{Csprng, Gf251, Party, PartySet};
use blindwall_protocol::message::{BATCH_TIME, Lookup, MAX_BATCH, Refusal, Reply, Request};
use blindwall_protocol::vote::{BatchId, Outcome};
use blindwall_protocol::{Elements, Format, VaultName, Version};
use futures_util::{StreamExt, TryStreamExt, stream};
use zeroize::Zeroizing;

use crate::audit::Decision;
use crate::health::SILENCE;
use crate::metrics::Fault;
use crate::tally::{Ballot, Tally};
use crate::verdict::unmask;
use crate::{Call, Client, Failure, Shared, Verdicts, View};

/// The batches of one large lookup that are in flight together.
const PIPELINE: usize = 4;

/// The longest pause before another attempt.
const RETRY: Duration = Duration::from_millis(50);

/// After this many attempts whose answers disagree, another will not help.
const DISAGREEMENTS: u32 = 8;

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
    /// The vault's owners have not sealed its key to this machine.
    #[error("this machine has no key to the vault")]
    NoKey,
    /// Enough servers say so that an honest one is among them.
    #[error("{}", Refusal::OverBudget)]
    OverBudget,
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
            Self::NoKey | Self::OverBudget | Self::Refused(_) => 3,
        }]
    }
}

/// One try at one batch, with masks and triples that are never used again.
struct Attempt {
    vault: VaultName,
    call: Call,
    tally: Tally,
    sent: Instant,
    answers: usize,
    refusals: Vec<Refusal>,
}

/// What the client keeps back from the servers to read their answer.
struct Reading {
    view: Arc<View>,
    question: Question,
    /// How many probes each address takes under each tag.
    probes: Vec<usize>,
    mask: Zeroizing<Vec<Gf251>>,
    /// The Bloom filter's result for an entry that it lists.
    listed: Gf251,
}

impl Reading {
    /// None if no honest servers can have given these values.
    fn verdicts(&self, values: &[Gf251]) -> Option<Verdicts> {
        let head = self.view.head();
        let filter = head.deal.layout.filter;
        let (results, tokens) = match head.format() {
            Format::First => {
                let results = unmask(values, &self.mask);
                let places = self.question.unkeyed_places();
                results.iter().all(|result| result.value() <= self.listed.value()).then_some(())?;
                (results, places.iter().map(|place| place.token()).collect())
            }
            Format::Second => {
                let Blinded { results, tokens } =
                    Blinded::new(values, filter, self.question.probes())?;
                (unmask(results, &self.mask), tokens)
            }
        };
        let listed = listed_probes(&results, filter.width(), self.listed, self.probes.iter().sum());
        Some(Verdicts::read(head.version, &listed, &tokens, &self.probes))
    }
}

impl Client {
    /// Whether the vault lists each address. It returns at the first trustworthy answer, and the
    /// stragglers are checked in the background.
    ///
    /// Lookups in several vaults that start together leave in one write, and so share a round trip.
    pub async fn lookup(
        &self,
        addresses: &[IpAddr],
        deadline: Instant,
    ) -> Result<Verdicts, LookupError> {
        // Each probe may be made twice, for the allow rules.
        let batch = MAX_BATCH / (2 * self.node().cluster.choices().lengths.most_probes());
        if addresses.len() <= batch {
            return self.batch(addresses, deadline).await;
        }
        let batches: Vec<_> =
            addresses.chunks(batch).map(|chunk| self.batch(chunk, deadline)).collect();
        let join = async |mut all: Verdicts, part: Verdicts| {
            all.append(&part);
            Ok(all)
        };
        stream::iter(batches)
            .buffered(PIPELINE)
            .try_fold(Verdicts::new(Version(u64::MAX)), join)
            .await
    }

    /// Looks addresses up once and hears every server out, so that [`Client::health`] is fresh.
    /// Gives the servers that answered, and whether their answers could be trusted.
    pub async fn probe(
        &self,
        addresses: &[IpAddr],
        deadline: Instant,
    ) -> (PartySet, Result<(), LookupError>) {
        let (mut attempt, reading) = match self.ask(addresses, 1) {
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
        let verdicts =
            attempt.verdicts(&self.shared, &reading).filter(|_| !attempt.tally.inconsistent);
        (answered, verdicts.unwrap_or_else(|| Err(attempt.failure(&self.shared))).map(drop))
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
            let hopeless = disagreements == DISAGREEMENTS
                || matches!(error, LookupError::NoKey | LookupError::OverBudget);
            if !hopeless {
                let _ = tokio::time::timeout_at(
                    deadline.min(Instant::now() + RETRY).into(),
                    news.changed(),
                )
                .await;
            }
            if hopeless || Instant::now() >= deadline {
                if !self.shared.is_deleted(self.vault) {
                    metrics.failure(self.vault, error.reason());
                }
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
        let (mut attempt, reading) = self.ask(addresses, cluster.lookup_quorum())?;
        metrics.prepare.observe((attempt.sent - started).as_secs_f64());

        let (deadline, mut decoding) = (deadline.min(attempt.sent + BATCH_TIME), Duration::ZERO);
        let verdicts = loop {
            let reachable =
                attempt.answers + attempt.call.awaited().len() >= cluster.lookup_quorum();
            let response = if reachable { attempt.call.next(deadline).await } else { None };
            let (server, response) = response.ok_or_else(|| attempt.failure(shared))?;
            let arrived = Instant::now();
            attempt.count(shared, server, response);
            let verdicts = attempt.verdicts(shared, &reading);
            decoding += arrived.elapsed();
            if let Some(verdicts) = verdicts {
                break verdicts?;
            }
        };
        metrics.wait.observe(attempt.sent.elapsed().saturating_sub(decoding).as_secs_f64());
        metrics.decode.observe(decoding.as_secs_f64());

        if let (Some(audit), Some(certificate)) =
            (&shared.audit, attempt.tally.certificate(cluster))
        {
            let mask = Elements::from(&reading.mask[..]);
            let width = reading.view.head().deal.layout.filter.width();
            let decision =
                Decision::new(certificate, mask, reading.listed, width, reading.probes, &verdicts);
            audit.record(decision, addresses);
        }
        if !attempt.call.awaited().is_empty() {
            tokio::spawn(attempt.check_stragglers(shared.clone()));
        }
        Ok(verdicts)
    }

    /// Sends a batch to the servers that are up, if there are at least `needed`.
    fn ask(&self, addresses: &[IpAddr], needed: usize) -> Result<(Attempt, Reading), LookupError> {
        let node = self.node();
        let cluster = &node.cluster;
        let (view, servers, committee, mut rng) = self.choose_servers(needed)?;
        let question = view.question(addresses).ok_or(LookupError::NoKey)?;

        let head = view.head();
        let filter = head.deal.layout.filter;
        let choices = cluster.choices();
        let probes = question.probes();
        let results = filter.results(probes);
        let stream = self.shared.stream;
        let signers = self.shared.audit.as_ref().map(|_| node.lineage().validators().clone());
        let mut materials =
            filter.deal_probe_material(&*cluster.scheme, choices.evaluation, probes, &mut rng);
        let mask =
            Zeroizing::new(Gf251::random(&mut rng, if choices.agreement { results } else { 0 }));
        let masks = Zeroizing::new(cluster.scheme.share(&mask, &mut rng));

        let call = self.call(servers.iter().map(|server| {
            let lookup = Lookup {
                stream,
                version: head.version,
                format: head.format(),
                question: question.clone(),
                committee,
                material: std::mem::take(&mut materials[server.index()]),
                mask: masks[server.index()][..].into(),
                signed: signers.is_some(),
            };
            (server, Request::Lookup(lookup))
        }));
        self.shared.note_asked(&mut self.shared.state(), self.vault, addresses.len());

        let ballot = choices.agreement.then(|| {
            let batch = BatchId { client: node.name(), stream, sequence: call.id };
            let subject =
                Outcome::subject(batch, self.vault, head.version, head.format(), &question);
            Ballot::new(subject, results, signers)
        });
        let (values, listed) = match head.format() {
            Format::First => (probes, filter.listed_result(choices.evaluation)),
            Format::Second => (Blinded::values(filter, probes), Gf251::ZERO),
        };
        let tally = Tally::new(cluster, values, ballot);
        let probes =
            question.families.iter().map(|&family| choices.lengths.of(family).len()).collect();
        Ok((
            Attempt {
                vault: self.vault,
                call,
                tally,
                sent: Instant::now(),
                answers: 0,
                refusals: Vec::new(),
            },
            Reading { view, question, probes, mask, listed },
        ))
    }

    /// The version to ask at, the servers to ask, those of them best placed to reshare, and randomness.
    fn choose_servers(
        &self,
        needed: usize,
    ) -> Result<(Arc<View>, PartySet, PartySet, Csprng), LookupError> {
        let (mut state, now) = (self.shared.state(), Instant::now());
        let servers = state.serving(self.vault, now, SILENCE);
        let view = state.view(self.vault).cloned().filter(|_| servers.len() >= needed);
        let view = view.ok_or(LookupError::NoQuorum { available: servers.len(), needed })?;

        let version = |server: &Party| {
            state.links[server.index()].shares(self.vault, now, SILENCE)?.version()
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
                shared.note_wrong(self.vault, self.tally.take_liars());
            }
            Ok(_) => shared.name_liars(PartySet::from_iter([server])),
            Err(Failure::Refused(refusal)) => self.refusals.push(refusal),
            Err(Failure::Unreachable) => {}
        }
    }

    /// The verdicts, once the answers settle them.
    fn verdicts(
        &self,
        shared: &Shared,
        reading: &Reading,
    ) -> Option<Result<Verdicts, LookupError>> {
        let values = self.tally.values(&shared.node.cluster)?;
        Some(reading.verdicts(values).ok_or(LookupError::Inconsistent))
    }

    fn failure(&self, shared: &Shared) -> LookupError {
        let (available, needed) =
            (self.answers + self.call.awaited().len(), shared.node.cluster.lookup_quorum());
        let over_budget = self.refusals.iter().filter(|&&it| it == Refusal::OverBudget).count();
        match self.refusals.last().copied() {
            _ if over_budget >= shared.node.cluster.witnesses() => LookupError::OverBudget,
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
        // An owner can keep one server from answering in its own vault.
        for server in self.call.awaited().iter().filter(|_| self.vault.is_main()) {
            shared.metrics.fault(server, Fault::Silent);
        }
    }
}
