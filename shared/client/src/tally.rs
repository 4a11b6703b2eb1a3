//! Turning the servers' answers to one batch into its results, and finding who lied. No I/O.

use std::sync::Arc;

use blindwall_mpc::{Gf251, OpenError, Opened, Party, PartySet};

use blindwall_protocol::Elements;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::commit::Validators;
use blindwall_protocol::message::Answer;
use blindwall_protocol::vote::{Certificate, Outcome, Vote};

/// The answers to one batch so far.
pub(crate) struct Tally {
    /// How many shared values an answer has.
    values: usize,
    shares: Vec<Option<Elements>>,
    opened: Option<Opened>,
    ballot: Option<Ballot>,
    liars: PartySet,
    /// Whether the answers disagreed in a way that shows no culprit.
    pub inconsistent: bool,
}

/// The votes on one batch, in a cluster with agreement.
pub(crate) struct Ballot {
    /// The batch's outcome with its values left empty.
    subject: Outcome,
    results: usize,
    /// The keys of the servers that were asked, if a vote counts only with a signature.
    signers: Option<Arc<Validators>>,
    /// Each outcome that got a vote, after its voters.
    candidates: Vec<(PartySet, Certificate)>,
}

impl Ballot {
    pub fn new(subject: Outcome, results: usize, signers: Option<Arc<Validators>>) -> Self {
        Self { subject, results, signers, candidates: Vec::new() }
    }
}

impl Tally {
    pub fn new(cluster: &Cluster, values: usize, ballot: Option<Ballot>) -> Self {
        Self {
            values,
            shares: vec![None; cluster.scheme.parties()],
            opened: None,
            ballot,
            liars: PartySet::default(),
            inconsistent: false,
        }
    }

    /// Counts one server's answer, early or late.
    pub fn count(&mut self, cluster: &Cluster, server: Party, answer: Answer) {
        self.count_shares(cluster, server, answer.shares);
        // A server that could not decode sends its share and no vote.
        if let Some(vote) = answer.vote {
            self.count_vote(cluster, server, vote);
        }
    }

    /// The values that the servers gave, once they can be trusted. Under agreement they start with
    /// the masked results that a quorum voted for.
    pub fn values(&self, cluster: &Cluster) -> Option<&[Gf251]> {
        let values = &self.opened.as_ref()?.values;
        let agreed =
            self.ballot.is_none() || values.starts_with(&self.certificate(cluster)?.outcome.masked);
        agreed.then_some(values)
    }

    /// The outcome that a quorum voted for, with whatever signatures were asked for. Each server
    /// votes once, so there is at most one.
    pub fn certificate(&self, cluster: &Cluster) -> Option<&Certificate> {
        let mut candidates = self.ballot.as_ref()?.candidates.iter();
        let winner = candidates.find(|(voters, _)| voters.len() >= cluster.log_quorum());
        winner.map(|(_, certificate)| certificate)
    }

    /// The servers shown to have lied since this was last called.
    pub fn take_liars(&mut self) -> PartySet {
        std::mem::take(&mut self.liars)
    }

    fn count_shares(&mut self, cluster: &Cluster, server: Party, shares: Elements) {
        let scheme = &cluster.scheme;
        if shares.len() != self.values * scheme.lanes() {
            self.liars.insert(server);
            return;
        }
        if let Some(opened) = &self.opened {
            if !opened.agrees(server, &shares) {
                self.blame(cluster, PartySet::from_iter([server]));
            }
            return;
        }
        self.shares[server.index()] = Some(shares);
        match scheme.reconstruct(&self.shares.iter().map(Option::as_deref).collect::<Vec<_>>()) {
            Ok(opened) => {
                self.inconsistent = false;
                self.blame(cluster, opened.wrong);
                self.opened = Some(opened);
            }
            Err(OpenError::Inconsistent) => self.inconsistent = true,
            Err(OpenError::TooFew) => {}
        }
    }

    fn count_vote(&mut self, cluster: &Cluster, server: Party, vote: Vote) {
        if let Some(decided) = self.certificate(cluster) {
            if vote.masked != decided.outcome.masked {
                self.blame(cluster, server.into());
            }
            return;
        }
        let Some(Ballot { subject, results, signers, candidates }) = &mut self.ballot else {
            return;
        };
        let outcome = Outcome { masked: vote.masked, ..subject.clone() };
        let is_genuine = |signature: &_| {
            signers
                .as_ref()
                .is_some_and(|it| it.signed(server.id(), &outcome.to_sign(cluster.id()), signature))
        };
        let signature = vote.signature.filter(is_genuine);
        if outcome.masked.len() != *results || signature.is_some() != signers.is_some() {
            self.liars.insert(server);
            return;
        }

        let known = candidates.iter().position(|(_, candidate)| candidate.outcome == outcome);
        let index = known.unwrap_or_else(|| {
            candidates.push((PartySet::default(), Certificate { outcome, votes: Vec::new() }));
            candidates.len() - 1
        });
        let (voters, Certificate { votes, .. }) = &mut candidates[index];
        voters.insert(server);
        votes.extend(signature.map(|signature| (server.id(), signature)));
        votes.sort_unstable_by_key(|(id, _)| *id);
        let voters = *voters;
        if voters.len() == cluster.log_quorum() {
            let all = candidates.iter().fold(voters, |all, (voters, _)| all | *voters);
            self.blame(cluster, all - voters);
        }
    }

    fn blame(&mut self, cluster: &Cluster, dissent: PartySet) {
        if cluster.names_liars() {
            self.liars |= dissent;
        } else {
            self.inconsistent |= !dissent.is_empty();
        }
    }
}

#[cfg(test)]
mod tests {
    use blindwall_mpc::{Csprng, Decoder, SchemeKind};

    use super::*;
    use blindwall_filter::Evaluation;
    use blindwall_protocol::cluster::{Choices, Description, FilterKind};
    use blindwall_protocol::identity::{Identity, Name};
    use blindwall_protocol::lineage::Lineage;
    use blindwall_protocol::vote::BatchId;
    use blindwall_protocol::{Digest, VaultName, Version};

    const TRUTH: u8 = 42;

    /// Seven servers, of which two may lie and five must vote.
    struct Servers {
        cluster: Cluster,
        identities: Vec<Identity>,
        shares: Vec<Vec<Gf251>>,
    }

    impl Servers {
        fn new() -> Self {
            let rng = &mut Csprng::from_seed([1; 32]);
            let identities: Vec<_> = (0..7).map(|_| Identity::generate(rng)).collect();
            let servers = Party::all(7)
                .zip(&identities)
                .map(|(party, it)| it.member(Name::server(party)))
                .collect();
            let choices = Choices {
                scheme: SchemeKind::Shamir,
                threshold: 3,
                decoder: Decoder::BerlekampWelch,
                evaluation: Evaluation::Sum,
                agreement: true,
                filter: FilterKind::Auto,
                capacity: 1,
                false_positive_rate: 0.01,
                lengths: Default::default(),
                budget: None,
                approvals: None,
            };
            let description = Description {
                format: 2,
                id: Digest([2; 32]),
                choices,
                authority: String::new(),
                servers,
                founders: vec![],
            };
            let cluster = Cluster::new(description).unwrap();
            Self {
                shares: cluster.scheme.share(&[Gf251::new(TRUTH.into())], rng),
                cluster,
                identities,
            }
        }

        /// The tally after each server has sent its true share and a well-signed vote for `subject`.
        fn tally(&self, subject: &Outcome, votes: impl Iterator<Item = (Party, u8)>) -> Tally {
            let signers = Lineage::genesis(&self.cluster.description).validators().clone();
            let mut tally =
                Tally::new(&self.cluster, 1, Some(Ballot::new(batch(), 1, Some(signers))));
            for (server, value) in votes {
                let outcome =
                    Outcome { masked: Elements::from_bytes(&[value]).unwrap(), ..subject.clone() };
                let signature =
                    self.identities[server.index()].sign(&outcome.to_sign(self.cluster.id()));
                let shares = self.shares[server.index()].clone().into();
                tally.count(
                    &self.cluster,
                    server,
                    Answer {
                        shares,
                        vote: Some(Vote { masked: outcome.masked, signature: Some(signature) }),
                    },
                );
            }
            tally
        }
    }

    fn batch() -> Outcome {
        let batch = BatchId { client: "gateway-1".parse().unwrap(), stream: 1, sequence: 2 };
        Outcome {
            batch,
            vault: Some(VaultName::MAIN),
            version: Version(3),
            question: Digest([4; 32]),
            masked: Elements::default(),
        }
    }

    #[test]
    fn only_an_outcome_with_a_quorum_is_certified_and_its_dissenters_are_named() {
        let servers = Servers::new();
        for dissenters in (0..1 << 7).map(PartySet::from_bits) {
            let votes =
                Party::all(7).map(|server| (server, TRUTH + u8::from(dissenters.contains(server))));
            let mut tally = servers.tally(&batch(), votes);
            let certified = tally
                .certificate(&servers.cluster)
                .map(|certificate| certificate.outcome.masked[0].value());
            match dissenters.len() {
                0..=2 => assert_eq!((certified, tally.take_liars()), (Some(TRUTH), dissenters)),
                // So two liars who vote both ways cannot make quorums for both.
                3 | 4 => assert_eq!((certified, tally.take_liars()), (None, PartySet::default())),
                _ => assert_eq!(certified, Some(TRUTH + 1)),
            }
        }
    }

    #[test]
    fn a_certificate_for_any_other_batch_is_refused() {
        let (servers, ours) = (Servers::new(), batch().batch);
        let replays = [
            Outcome { batch: BatchId { sequence: 1, ..ours }, ..batch() },
            Outcome { batch: BatchId { stream: 9, ..ours }, ..batch() },
            Outcome { batch: BatchId { client: "gateway-2".parse().unwrap(), ..ours }, ..batch() },
            Outcome { vault: Some("other".parse().unwrap()), ..batch() },
            Outcome { vault: None, ..batch() },
            Outcome { version: Version(2), ..batch() },
            Outcome { question: Digest([5; 32]), ..batch() },
        ];
        for replay in replays {
            let mut tally = servers.tally(&replay, Party::all(7).map(|server| (server, TRUTH)));
            assert!(tally.values(&servers.cluster).is_none());
            assert_eq!(tally.take_liars().len(), 7);
        }
    }
}
