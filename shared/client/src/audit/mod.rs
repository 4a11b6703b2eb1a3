//! The gateway's optional log of certified decisions.
//!
//! Each line is JSON: a record, and the gateway's signature on that record's exact text. A record
//! holds the hash of the line before it, so none can be dropped unseen. The newest line is also
//! kept beside the log, in `FILE.head`, which shows a log that was cut short.

mod verify;
mod write;

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

pub use self::verify::{AuditError, Summary, verify};
pub use self::write::AuditLog;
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
    Decision(Decision),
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
    /// The result that means "listed".
    full: u8,
    /// How many of the results belong to each address.
    probes: Vec<usize>,
    listed: Vec<bool>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    addresses: Vec<IpAddr>,
}

#[derive(Serialize, Deserialize)]
struct Vote(u8, #[serde(with = "hex")] [u8; 64]);

impl Decision {
    pub fn new(
        certificate: &Certificate,
        mask: Elements,
        full: u8,
        probes: impl Iterator<Item = usize>,
        listed: &[bool],
    ) -> Self {
        Self {
            outcome: certificate.outcome.clone(),
            votes: certificate.votes.iter().map(|&(id, signature)| Vote(id, signature)).collect(),
            mask,
            full,
            probes: probes.collect(),
            listed: listed.to_vec(),
            addresses: Vec::new(),
        }
    }
}

fn head_path(log: &Path) -> PathBuf {
    log.with_added_extension("head")
}
