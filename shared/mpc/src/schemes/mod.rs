//! The sharing schemes, one to a file, and the only place that chooses among them.

mod additive;
mod dual;
mod passive;
mod shamir;

use std::sync::Arc;

use crate::{Decoder, Party, Scheme, SchemeError, Tolerance};

/// The most subsets that the combinational decoder may have to try for one value.
const MOST_SUBSETS: usize = 1000;

/// A way of sharing and multiplying.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SchemeKind {
    /// Shamir's sharing with dealt triples. It corrects and names a liar.
    #[default]
    Shamir,
    /// Shamir's sharing with resharing. It needs no dealer, and trusts every party.
    Passive,
    /// A Shamir and an additive sharing side by side (chapter 2). It detects a liar.
    Dual,
    /// Additive sharing among three parties, which trusts them all.
    Additive,
}

impl SchemeKind {
    /// The number of parties when none is asked for.
    pub fn default_parties(self) -> u8 {
        match self {
            Self::Shamir | Self::Passive => 4,
            Self::Dual | Self::Additive => 3,
        }
    }

    /// The threshold when none is asked for. For Shamir it is the highest that corrects `t-1` liars.
    pub fn default_threshold(self, parties: u8) -> u8 {
        match self {
            Self::Shamir | Self::Passive => parties.div_ceil(3).max(2),
            Self::Dual => parties.div_ceil(2),
            Self::Additive => 2,
        }
    }
}

/// Builds a scheme, or says why the combination cannot work and what to choose instead.
pub fn scheme(
    kind: SchemeKind,
    parties: u8,
    threshold: u8,
    decoder: Decoder,
) -> Result<Arc<dyn Scheme>, SchemeError> {
    let (parties, threshold) = (usize::from(parties), usize::from(threshold));
    if !(3..=Party::MAX).contains(&parties) {
        return Err(SchemeError::new(
            format!("a cluster has from 3 to {} servers, not {parties}", Party::MAX),
            format!("choose {} if in doubt", kind.default_parties()),
        ));
    }
    if threshold < 2 {
        return Err(SchemeError::new(
            format!("with a threshold of {threshold}, every server would hold the whole list"),
            "choose a threshold of at least 2",
        ));
    }
    Ok(match kind {
        SchemeKind::Shamir => Arc::new(shamir::Shamir::new(parties, threshold, decoder)?),
        SchemeKind::Passive => Arc::new(passive::Passive::new(parties, threshold, decoder)?),
        SchemeKind::Dual => Arc::new(dual::Dual::new(parties, threshold)?),
        SchemeKind::Additive => Arc::new(additive::Additive::new(parties, threshold)?),
    })
}

/// The conditions that both forms of Shamir's scheme put on a cluster.
fn check_shamir(parties: usize, threshold: usize, decoder: Decoder) -> Result<(), SchemeError> {
    let needed = 2 * threshold - 1;
    if parties < needed {
        let lower = format!("choose a threshold of at most {}", parties.div_ceil(2));
        return Err(SchemeError::new(
            format!("a threshold of {threshold} needs at least {needed} servers, not {parties}"),
            if needed > Party::MAX { lower } else { format!("{lower}, or add servers") },
        ));
    }
    if decoder == Decoder::Combinational {
        let subsets = Tolerance { replies: parties, threshold }.subsets();
        if subsets > MOST_SUBSETS {
            return Err(SchemeError::new(
                format!(
                    "the combinational decoder would try {subsets} subsets of {threshold} among \
                     {parties} servers, and its limit is {MOST_SUBSETS}"
                ),
                "choose the berlekamp-welch decoder",
            ));
        }
    }
    Ok(())
}

fn on_collusion(threshold: usize) -> String {
    let who = match threshold - 1 {
        1 => "One server alone learns nothing about the list from its shares".into(),
        most => {
            format!("Up to {most} colluding servers learn nothing about the list from their shares")
        }
    };
    format!("{who}; {threshold} together can learn it.")
}

fn on_outages(parties: usize, quorum: usize) -> String {
    match parties - quorum {
        0 => format!("All {parties} servers must be up: with one down, there are no answers."),
        spare => format!(
            "An answer takes shares from {quorum} of the {parties} servers, leaving {spare} to spare."
        ),
    }
}

/// The start of a sentence about so many liars.
fn lying(servers: usize) -> String {
    match servers {
        1 => "One lying server".into(),
        most => format!("Up to {most} lying servers"),
    }
}

const TRUSTS_SERVERS: &str = "A lying server can change a verdict without being noticed.";
