//! Checking an audit log offline, with nothing but the cluster's public description.

use crate::verdict::{Verdicts, unmask};
use blindwall_filter::listed_probes;
use blindwall_mpc::Gf251;
use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use super::{Decision, Event, FORMAT, Line, MAX_LINE, Place, head_path, overruled};
use blindwall_node::tls::Credential;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::identity::signed_by;
use blindwall_protocol::lineage::Lineage;
use blindwall_protocol::vote::BatchId;

/// What a sound log holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Summary {
    /// Its lines.
    pub records: u64,
    /// Its certified batches.
    pub batches: u64,
    /// The verdicts in them.
    pub verdicts: u64,
    /// Those that were "listed".
    pub listed: u64,
    /// The batches that the gateway says it could not write down.
    pub lost: u64,
    /// Whether `FILE.head` was there to show that the end is whole.
    pub anchored: bool,
}

/// Why a log cannot be trusted.
#[derive(Debug, thiserror::Error)]
pub enum AuditError {
    /// It cannot be read.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// A line is at fault.
    #[error("line {0}: {1}")]
    Line(u64, &'static str),
    /// The end is missing.
    #[error(
        "it ends at line {0}, before the record in its .head file: records are missing from the end"
    )]
    Cut(u64),
}

/// Checks every record, certificate and link of the log at `path`.
pub fn verify(path: &Path, cluster: &Cluster) -> Result<Summary, AuditError> {
    // Read first, so that a running gateway cannot move it past what is read of the log.
    let mut head = Vec::new();
    let anchored = File::open(head_path(path))
        .and_then(|file| file.take(MAX_LINE).read_to_end(&mut head))
        .is_ok();

    let mut checker = Checker {
        cluster,
        lineage: Lineage::genesis(&cluster.description),
        place: Place::default(),
        gateway: None,
        seen: HashSet::new(),
        summary: Summary::default(),
    };
    let (mut file, mut line) = (BufReader::new(File::open(path)?), Vec::new());
    while (&mut file).take(MAX_LINE).read_until(b'\n', &mut line)? > 0 {
        if checker.summary.anchored && !line.ends_with(b"\n") && file.fill_buf()?.is_empty() {
            break; // The gateway is writing this line now, or died doing so.
        }
        checker.summary.records += 1;
        checker
            .check(&line)
            .map_err(|problem| AuditError::Line(checker.summary.records, problem))?;
        checker.summary.anchored |= line.trim_ascii_end() == head.trim_ascii_end();
        line.clear();
    }
    match checker.summary {
        Summary { records: 0, .. } => Err(AuditError::Line(1, "the file is empty")),
        Summary { anchored: false, records, .. } if anchored => Err(AuditError::Cut(records)),
        summary => Ok(summary),
    }
}

struct Checker<'a> {
    cluster: &'a Cluster,
    lineage: Lineage,
    place: Place,
    gateway: Option<Credential>,
    seen: HashSet<BatchId>,
    summary: Summary,
}

impl Checker<'_> {
    fn check(&mut self, text: &[u8]) -> Result<(), &'static str> {
        let (line, record) = Line::parse(text).ok_or("it is not an audit record")?;
        if let Event::Start { format, certificate } = &record.event {
            if *format != FORMAT {
                return Err("it has the format of a later release; upgrade this program");
            }

            let genuine = |found: &Credential| {
                found.name.role.rights().keeps_audit_log && found.verify(self.cluster).is_ok()
            };
            let gateway = Credential::from_der(certificate).filter(genuine);
            self.gateway = Some(
                gateway.ok_or("its certificate is not that of one of this cluster's gateways")?,
            );
        }
        let gateway = self.gateway.as_ref().ok_or("the records before it are missing")?;
        if !signed_by(&gateway.key, &Line::to_sign(line.record), &line.signature) {
            return Err("it was edited: the gateway's signature does not match");
        }
        if record.place != self.place {
            return Err("a record before it is missing, repeated or out of order");
        }
        self.place = self.place.after(text);
        match record.event {
            Event::Start { .. } => {}
            // Each start writes them all again.
            Event::Amendment(number, _) if number < self.lineage.amendments().len() => {}
            Event::Amendment(_, bytes) => {
                let pushed = borsh::from_slice(&bytes).ok().and_then(|it| self.lineage.push(it));
                pushed.ok_or("it has a change of servers that was never made")?;
            }
            Event::Lost(lost) => self.summary.lost = self.summary.lost.saturating_add(lost),
            Event::Decision(decision) if decision.outcome.batch.client != gateway.name => {
                return Err("its certificate was issued for another gateway");
            }
            Event::Decision(decision) => self.check_decision(&decision)?,
        }
        Ok(())
    }

    fn check_decision(&mut self, decision: &Decision) -> Result<(), &'static str> {
        let votes: Vec<_> = decision.votes.iter().map(|vote| (vote.0, vote.1)).collect();
        let message = decision.outcome.to_sign(self.cluster.id());
        if !self.lineage.all_validators().any(|servers| servers.certify(&message, &votes)) {
            return Err("the servers' votes do not certify it");
        }
        if !self.seen.insert(decision.outcome.batch) {
            return Err("it replays an earlier certificate");
        }
        if decision.mask.len() != decision.outcome.masked.len() {
            return Err("its mask is malformed");
        }
        let results = unmask(&decision.outcome.masked, &decision.mask);
        let blinded = decision.outcome.vault.is_some();
        if decision.probes.iter().any(|&probes| probes > results.len())
            || blinded && decision.full != 0
        {
            return Err("it reads its results wrongly");
        }
        let full = Gf251::new(decision.full.into());
        let blocks = decision.probes.iter().sum();
        let listed = listed_probes(&results, decision.width.into(), full, blocks);
        let read = Verdicts::read(decision.outcome.version, &listed, &[], &decision.probes);
        if read.listed != decision.listed || overruled(&read) != decision.overruled {
            return Err("its verdicts are not those that the servers certified");
        }
        self.summary.batches += 1;
        self.summary.verdicts += decision.listed.len() as u64;
        self.summary.listed += decision.listed.iter().filter(|&&listed| listed).count() as u64;
        Ok(())
    }
}
