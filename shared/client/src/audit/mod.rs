//! The gateway's optional log of certified decisions.
//!
//! Each line is JSON: a record, and the gateway's signature on that record's exact text. A record
//! holds the hash of the line before it, so none can be dropped unseen. The newest line is also
//! kept beside the log, in `FILE.head`, which shows a log that was cut short.

mod verify;
mod write;

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use blindwall_mpc::Gf251;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

pub use self::verify::{AuditError, Summary, verify};
pub use self::write::AuditLog;
use crate::Verdicts;
use blindwall_protocol::vote::{Certificate, Outcome};
use blindwall_protocol::{Digest, Elements};

const FORMAT: u32 = 1;

/// Longer than the record of any batch.
const MAX_LINE: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Line<'a> {
    #[serde(borrow)]
    record: &'a RawValue,
    #[serde(with = "hex")]
    signature: [u8; 64],
}

impl Line<'_> {
    fn to_sign(record: &RawValue) -> Vec<u8> {
        blindwall_protocol::encode(&(
            "blindwall 1 audit record",
            Digest::of(record.get().as_bytes()),
        ))
    }

    fn parse(text: &[u8]) -> Option<(Line<'_>, Record)> {
        let line: Line = serde_json::from_slice(text).ok()?;
        let record = serde_json::from_str(line.record.get()).ok()?;
        Some((line, record))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Record {
    place: Place,
    unix_millis: u64,
    event: Event,
}

/// Where a record stands in the chain.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Place {
    sequence: u64,
    previous: Digest,
}

impl Place {
    /// The place after this line.
    fn after(self, line: &[u8]) -> Self {
        Self {
            sequence: self.sequence.saturating_add(1),
            previous: Digest::of(line.trim_ascii_end()),
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
enum Event {
    /// The gateway started. Its certificate vouches for the signatures that follow.
    Start {
        format: u32,
        #[serde(with = "hex")]
        certificate: Vec<u8>,
    },
    Decision(Box<Decision>),
    /// One change of the servers or admins, with its number from 0. They tell whose votes count.
    Amendment(usize, #[serde(with = "hex")] Vec<u8>),
    /// This many decisions came faster than the disk took them.
    Lost(u64),
}

/// One certified batch, with what it takes to read the verdicts from the certificate.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Decision {
    outcome: Outcome,
    votes: Vec<Vote>,
    mask: Elements,
    /// The result that means "listed", which is zero once results are blinded.
    full: u8,
    /// The elements in a row of the table, each of which adds a column of results.
    #[serde(default, skip_serializing_if = "is_zero")]
    width: u8,
    /// How many of the probes belong to each address. As many again may follow, for allow rules.
    probes: Vec<usize>,
    listed: Vec<bool>,
    /// The indices of the addresses for which an allow rule overrules other vaults.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    overruled: Vec<usize>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    addresses: Vec<IpAddr>,
}

#[derive(Serialize, Deserialize)]
struct Vote(u8, #[serde(with = "hex")] [u8; 64]);

impl Decision {
    pub fn new(
        certificate: &Certificate,
        mask: Elements,
        listed: Gf251,
        width: usize,
        probes: Vec<usize>,
        verdicts: &Verdicts,
    ) -> Self {
        Self {
            outcome: certificate.outcome.clone(),
            votes: certificate.votes.iter().map(|&(id, signature)| Vote(id, signature)).collect(),
            mask,
            full: listed.value(),
            width: width as u8,
            probes,
            listed: verdicts.listed.clone(),
            overruled: overruled(verdicts),
            addresses: Vec::new(),
        }
    }
}

fn overruled(verdicts: &Verdicts) -> Vec<usize> {
    (0..verdicts.overruled.len()).filter(|&index| verdicts.overruled[index]).collect()
}

fn is_zero(number: &u8) -> bool {
    *number == 0
}

fn head_path(log: &Path) -> PathBuf {
    log.with_added_extension("head")
}
