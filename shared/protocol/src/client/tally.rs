//! Turning the servers' answers to one batch into its results, and finding who lied. No I/O.

use blindwall_mpc::{Gf251, OpenError, Opened, Party, PartySet};

use crate::cluster::Cluster;
use crate::message::Answer;
use crate::vote::{Certificate, Outcome};

/// The answers to one batch so far.
pub(super) struct Tally {
    probes: usize,
    shares: Vec<Option<Vec<Gf251>>>,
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
        self.count_shares(cluster, server, &answer.shares);
        self.count_vote(cluster, server, answer.vote);
    }

    /// The values that the servers gave, still masked under agreement, once they can be trusted.
    pub fn values(&self, cluster: &Cluster) -> Option<&[Gf251]> {
        match self.ballot {
            Some(_) => Gf251::from_bytes(&self.certificate(cluster)?.outcome.masked),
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

    fn count_shares(&mut self, cluster: &Cluster, server: Party, shares: &[u8]) {
        let scheme = &cluster.scheme;
        let Some(shares) =
            Gf251::from_bytes(shares).filter(|shares| shares.len() == self.probes * scheme.lanes())
        else {
            self.liars.insert(server);
            return;
        };
        if let Some(opened) = &self.opened {
            if !opened.agrees(server, shares) {
                self.blame(cluster, PartySet::from_iter([server]));
            }
            return;
        }
        self.shares[server.index()] = Some(shares.to_vec());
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

    fn count_vote(&mut self, cluster: &Cluster, server: Party, vote: Option<(Vec<u8>, [u8; 64])>) {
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
