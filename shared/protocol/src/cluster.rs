//! The public description of a cluster, which `init` writes once and every machine holds.

use std::sync::Arc;

use blindwall_filter::{Evaluation, Filter, Lengths, SizeError};
use blindwall_mpc::{Decoder, Party, Scheme, SchemeError, SchemeKind};
use ed25519_dalek::VerifyingKey;
use serde::{Deserialize, Serialize};

use crate::budget::Budget;
use crate::deal::{Deal, Holder};
use crate::head::Head;
use crate::identity::{Member, Name};
use crate::roster::Roster;
use crate::{Digest, Format, VaultName, commit};

/// The contents of `cluster.json`. It holds no secret.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Description {
    /// The [`Format`] that the cluster started in. An upgrade is in the log, and not here.
    pub format: u32,
    /// Random, and part of everything signed.
    pub id: Digest,
    /// What was chosen at `init`.
    pub choices: Choices,
    /// The certificate of the cluster's authority, in PEM.
    pub authority: String,
    /// The first servers, in order. The [charter](crate::charter) has the present ones.
    pub servers: Vec<Member>,
    /// The first admin and gateways. Later ones are enrolled through the log.
    pub founders: Vec<Holder>,
}

/// The settings that every machine must agree on.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Choices {
    /// How secrets are shared.
    #[serde(with = "SchemeName")]
    pub scheme: SchemeKind,
    /// The shares that rebuild a secret.
    pub threshold: u8,
    /// How wrong shares are found.
    #[serde(with = "DecoderName")]
    pub decoder: Decoder,
    /// How a probe's cells become one value.
    pub evaluation: Evaluation,
    /// Whether verdicts need the servers' signed votes.
    pub agreement: bool,
    /// The kind of filter.
    pub filter: FilterKind,
    /// The smallest size class, in entries.
    pub capacity: u32,
    /// The most that an unlisted address may be blocked by chance.
    pub false_positive_rate: f64,
    /// The prefix lengths that rules expand to.
    pub lengths: Lengths,
    /// What each gateway starts with. Release 1 had no budgets.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub budget: Option<Budget>,
    /// How many admins must at first approve a guarded change, if more than one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approvals: Option<u8>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "SchemeKind", rename_all = "kebab-case")]
enum SchemeName {
    Shamir,
    Passive,
    Dual,
    Additive,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Decoder", rename_all = "kebab-case")]
enum DecoderName {
    BerlekampWelch,
    Combinational,
}

/// The structures that may hold the entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FilterKind {
    /// A counting Bloom filter and, from format 2 on, a table beside it for large loaded lists.
    /// Release 1 offered no choice, so this keeps the name that it wrote.
    #[serde(rename = "counting-bloom")]
    Auto,
    /// Never a table.
    #[serde(rename = "bloom-only")]
    Bloom,
}

impl Choices {
    /// The Bloom filter for a size class.
    pub fn filter_of(&self, capacity: u32) -> Result<Filter, SizeError> {
        Filter::new(capacity, self.false_positive_rate, self.lengths.most_probes())
    }

    /// The same, beside a table of the size class `tabled`.
    pub fn filter_with_table(&self, capacity: u32, tabled: u32) -> Result<Filter, SizeError> {
        Filter::with_table(capacity, tabled, self.false_positive_rate, self.lengths.most_probes())
    }
}

/// Why a description makes no cluster.
#[derive(Debug, thiserror::Error)]
pub enum ClusterError {
    /// An impossible sharing.
    #[error(transparent)]
    Scheme(#[from] SchemeError),
    /// An impossible filter.
    #[error(transparent)]
    Filter(#[from] SizeError),
    /// A server is out of order, or its key is no key.
    #[error("the entry for {0} is damaged")]
    Server(Name),
}

/// A checked [`Description`], with what follows from it.
pub struct Cluster {
    /// As stored.
    pub description: Description,
    /// The sharing of cells.
    pub scheme: Arc<dyn Scheme>,
    /// The sharing of the ledger. It is always Shamir's, so that the rules outlive a server's disk
    /// under every scheme.
    pub ledger_scheme: Arc<dyn Scheme>,
}

impl Cluster {
    /// Checks a description.
    pub fn new(description: Description) -> Result<Self, ClusterError> {
        let Choices { scheme, threshold, decoder, capacity, .. } = description.choices;
        let servers = u8::try_from(description.servers.len()).unwrap_or(u8::MAX);
        let scheme = blindwall_mpc::scheme(scheme, servers, threshold, decoder)?;
        description.choices.filter_of(capacity)?;

        let ledger_threshold = threshold.min(servers.div_ceil(2));
        let ledger_scheme = blindwall_mpc::scheme(
            SchemeKind::Passive,
            servers,
            ledger_threshold,
            Decoder::BerlekampWelch,
        )?;
        for (party, server) in Party::all(scheme.parties()).zip(&description.servers) {
            if server.name != Name::server(party)
                || VerifyingKey::from_bytes(&server.signing).is_err()
            {
                return Err(ClusterError::Server(server.name));
            }
        }
        Ok(Self { description, scheme, ledger_scheme })
    }

    /// Names the cluster in everything signed.
    pub fn id(&self) -> &Digest {
        &self.description.id
    }

    /// What was chosen at `init`.
    pub fn choices(&self) -> &Choices {
        &self.description.choices
    }

    /// Every server.
    pub fn parties(&self) -> impl Iterator<Item = Party> + use<> {
        Party::all(self.scheme.parties())
    }

    /// The fewest servers that decide or certify anything: more than two thirds.
    pub fn log_quorum(&self) -> usize {
        commit::quorum(self.scheme.parties())
    }

    /// How many repair seeds each server has in a deal of this format. Format 1 keeps them apart.
    pub fn seeds(&self, format: Format) -> u16 {
        let repair = self.scheme.repair().filter(|_| format > Format::First);
        repair.map_or(0, |repair| repair.seed_count() as u16)
    }

    /// The fewest servers that give a verdict.
    pub fn lookup_quorum(&self) -> usize {
        let shares = match self.choices().evaluation {
            Evaluation::Sum => self.scheme.quorum(),
            Evaluation::Product => self.scheme.product_quorum(),
        };
        if self.choices().agreement { shares.max(self.log_quorum()) } else { shares }
    }

    /// The fewest servers that can agree on an update and then carry it out.
    pub fn update_quorum(&self) -> usize {
        self.lookup_quorum().max(self.log_quorum())
    }

    /// How many servers must announce a head before a client takes it for the cluster's. A
    /// certificate alone is not enough, since a server whose peers were emptied and filled again
    /// still has genuine ones for a history that they have left.
    pub fn witnesses(&self) -> usize {
        let faulty = self.scheme.parties() - self.log_quorum();
        (faulty + 1).min(self.ledger_scheme.threshold())
    }

    /// Whether a share that disagrees proves its sender wrong. A passive cluster takes its first
    /// replies on trust, so an honest server that replies later may be the one that disagrees.
    pub fn names_liars(&self) -> bool {
        self.choices().scheme != SchemeKind::Passive
    }

    /// What it costs each server, at least, to tell a thief about this many addresses. A thief needs
    /// only as many answers as rebuild a secret, and so can spread its questions.
    pub fn cost_to_a_thief(&self, addresses: u64) -> u64 {
        let servers = self.scheme.parties();
        let needed = match self.choices().scheme {
            SchemeKind::Additive => servers,
            _ => self.scheme.threshold(),
        };
        addresses * needed as u64 / servers as u64
    }

    /// Version 0 of `main`.
    pub fn genesis(&self) -> Head {
        let format = Format::numbered(self.description.format).unwrap_or(Format::Second);
        Head::genesis(VaultName::MAIN, Deal::blank(format, self.description.founders.clone()))
    }

    /// Version 0 of the roster.
    pub fn genesis_roster(&self) -> Roster {
        Roster::of_main(self, &self.genesis())
    }
}
