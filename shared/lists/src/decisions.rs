//! A reply of CrowdSec's decision stream, as changes that a watcher can track by id.

use std::io::{BufRead, BufReader, Read};
use std::time::Duration;

use blindwall_filter::Range;
use serde::{Deserialize, Deserializer};

use crate::error::{Cause, Error};
use crate::finding::Finding;
use crate::formats::json::events::explain;
use crate::meaning::cell::parse_typed;
use crate::rule::Comment;
use crate::time::parse_time_left;
use crate::unpack;

/// One of CrowdSec's bans on an address or a network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    /// CrowdSec's number for it. Several decisions may cover one range.
    pub id: u64,
    /// What it bans.
    pub range: Range,
    /// How long it had left when the reply was made, or zero.
    pub left: Duration,
    /// The scenario that caused it.
    pub scenario: Option<Comment>,
}

/// A reply to `GET /v1/decisions/stream`, or to `GET /v1/decisions`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Decisions {
    /// The bans that stand.
    pub new: Vec<Decision>,
    /// The bans that were lifted or have run out, including new ones with no time left.
    pub deleted: Vec<Decision>,
    /// How many new decisions are simulated, no bans, or not about addresses.
    pub left_out: usize,
    /// How many bans have an address or a duration that cannot be read.
    pub invalid: usize,
}

impl Decisions {
    /// Reads a reply, which may be compressed. In a bare array, or `null`, all decisions are new.
    ///
    /// An object that lacks `new` or `deleted` is refused: CrowdSec sends one if its database fails.
    pub fn read(mut input: impl Read) -> Result<Self, Error> {
        let reply = unpack::read(&mut input, &mut Reply::read)?;
        let mut decisions = Self::default();
        let new = reply.new.into_iter().map(|record| (record, true));
        for (record, is_new) in new.chain(reply.deleted.into_iter().map(|record| (record, false))) {
            match record {
                Record::Ban(ban) if is_new && !ban.left.is_zero() => decisions.new.push(ban),
                Record::Ban(ban) => decisions.deleted.push(ban),
                Record::LeftOut => decisions.left_out += usize::from(is_new),
                Record::Invalid => decisions.invalid += 1,
            }
        }
        Ok(decisions)
    }
}

#[derive(Deserialize)]
struct Reply {
    #[serde(deserialize_with = "null_as_empty")]
    new: Vec<Record>,
    #[serde(deserialize_with = "null_as_empty")]
    deleted: Vec<Record>,
}

impl Reply {
    fn read(text: &mut dyn Read) -> Result<Self, Cause> {
        let mut text = BufReader::new(text);
        let reply = match text.fill_buf()?.trim_ascii_start().first() {
            Some(b'{') => serde_json::from_reader(text),
            _ => serde_json::from_reader(text)
                .map(|new: Option<_>| Self { new: new.unwrap_or_default(), deleted: Vec::new() }),
        };
        // The parser's own message about a wrong shape would quote the data.
        let what = "JSON other than a whole reply with CrowdSec's decisions";
        let misshapen = Cause::NotAList(what, "check the feed's URL, and CrowdSec's log");
        reply.map_err(|error| if error.is_data() { misshapen } else { explain(error) })
    }
}

fn null_as_empty<'de, D: Deserializer<'de>>(parser: D) -> Result<Vec<Record>, D::Error> {
    Ok(Option::deserialize(parser)?.unwrap_or_default())
}

#[derive(Deserialize)]
#[serde(from = "AsSent")]
enum Record {
    Ban(Decision),
    LeftOut,
    Invalid,
}

#[derive(Deserialize)]
struct AsSent {
    id: u64,
    scope: String,
    value: String,
    r#type: String,
    duration: String,
    scenario: Option<String>,
    simulated: Option<bool>,
}

impl From<AsSent> for Record {
    fn from(sent: AsSent) -> Self {
        let is_ban = sent.r#type.eq_ignore_ascii_case("ban") && sent.simulated != Some(true);
        match (parse_typed(&sent.value, &sent.scope, true), parse_time_left(&sent.duration)) {
            _ if !is_ban => Self::LeftOut,
            (Finding::LeftOut(_), _) => Self::LeftOut,
            (Finding::Range(written), Some(left)) => Self::Ban(Decision {
                id: sent.id,
                range: written.range,
                left,
                scenario: sent.scenario.as_deref().and_then(Comment::shortened),
            }),
            _ => Self::Invalid,
        }
    }
}
