//! Turning the servers' answers to one batch into its results, and finding who lied. No I/O.

use blindwall_mpc::{Gf251, OpenError, Opened, Party, PartySet};

use blindwall_protocol::Elements;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::message::Answer;
use blindwall_protocol::vote::{Certificate, Outcome};

/// The answers to one batch so far.
pub(crate) struct Tally {
    probes: usize,
    shares: Vec<Option<Elements>>,
    opened: Option<Opened>,
    /// Under agreement: the batch as the servers must sign it, and each outcome that got a vote.
    ballot: Option<(Outcome, Vec<Certificate>)>,
    liars: PartySet,
    /// Whether the answers disagreed in a way that shows no culprit.
    pub inconsistent: bool,
}

impl Tally {
    /// `subject` is the batch's outcome with its values left empty, if the cluster votes.
    pub fn new(cluster: &Cluster, probes: usize, subject: Option<Outcome>) -> Self {
        Self {
            probes,
            shares: vec![None; cluster.scheme.parties()],
            opened: None,
            ballot: subject.map(|subject| (subject, Vec::new())),
            liars: PartySet::default(),
            inconsistent: false,
        }
    }

    /// Counts one server's answer, early or late.
    pub fn count(&mut self, cluster: &Cluster, server: Party, answer: Answer) {
        self.count_shares(cluster, server, answer.shares);
        self.count_vote(cluster, server, answer.vote);
    }

    /// The values that the servers gave, still masked under agreement, once they can be trusted.
    pub fn values(&self, cluster: &Cluster) -> Option<&[Gf251]> {
        match self.ballot {
            Some(_) => Some(&self.certificate(cluster)?.outcome.masked),
            None => Some(&self.opened.as_ref()?.values),
        }
    }

    /// The outcome that a quorum voted for. Each server votes once, so there is at most one.
    pub fn certificate(&self, cluster: &Cluster) -> Option<&Certificate> {
        let (_, candidates) = self.ballot.as_ref()?;
        candidates.iter().find(|candidate| candidate.votes.len() >= cluster.validators.quorum())
    }

    /// The servers shown to have lied since this was last called.
    pub fn take_liars(&mut self) -> PartySet {
        std::mem::take(&mut self.liars)
    }

    fn count_shares(&mut self, cluster: &Cluster, server: Party, shares: Elements) {
        let scheme = &cluster.scheme;
        if shares.len() != self.probes * scheme.lanes() {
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

    fn count_vote(&mut self, cluster: &Cluster, server: Party, vote: Option<(Elements, [u8; 64])>) {
        let decided =
            self.certificate(cluster).map(|certificate| certificate.outcome.masked.clone());
        let Some((subject, candidates)) = &mut self.ballot else { return };
        // A server that could not decode sends its share and no vote.
        let Some((masked, signature)) = vote else { return };
        if let Some(decided) = decided {
            if masked != decided {
                self.blame(cluster, PartySet::from_iter([server]));
            }
            return;
        }

        let outcome = Outcome { masked, ..subject.clone() };
        let message = outcome.to_sign(cluster.id());
        if outcome.masked.len() != self.probes
            || !cluster.validators.signed(server.id(), &message, &signature)
        {
            self.liars.insert(server);
            return;
        }
        let index = candidates
            .iter()
            .position(|candidate| candidate.outcome == outcome)
            .unwrap_or_else(|| {
                candidates.push(Certificate { outcome, votes: Vec::new() });
                candidates.len() - 1
            });
        let votes = &mut candidates[index].votes;
        votes.push((server.id(), signature));
        votes.sort_unstable_by_key(|(id, _)| *id);
        if votes.len() == cluster.validators.quorum() {
            let dissent = candidates.iter().enumerate().filter(|(other, _)| *other != index);
            let dissent = dissent
                .flat_map(|(_, candidate)| &candidate.votes)
                .filter_map(|(id, _)| Party::new(*id));
            let dissent = dissent.collect();
            self.blame(cluster, dissent);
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
    use blindwall_protocol::cluster::{Choices, Description, FORMAT, FilterKind};
    use blindwall_protocol::identity::{Identity, Name};
    use blindwall_protocol::vote::BatchId;
    use blindwall_protocol::{Digest, Version};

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
                filter: FilterKind::CountingBloom,
                capacity: 1,
                false_positive_rate: 0.01,
                lengths: Default::default(),
            };
            let description = Description {
                format: FORMAT,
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
            let mut tally = Tally::new(&self.cluster, 1, Some(batch()));
            for (server, value) in votes {
                let outcome =
                    Outcome { masked: Elements::from_bytes(&[value]).unwrap(), ..subject.clone() };
                let signature =
                    self.identities[server.index()].sign(&outcome.to_sign(self.cluster.id()));
                let shares = self.shares[server.index()].clone().into();
                tally.count(
                    &self.cluster,
                    server,
                    Answer { shares, vote: Some((outcome.masked, signature)) },
                );
            }
            tally
        }
    }

    fn batch() -> Outcome {
        let batch = BatchId { client: "gateway-1".parse().unwrap(), stream: 1, sequence: 2 };
        Outcome {
            batch,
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
