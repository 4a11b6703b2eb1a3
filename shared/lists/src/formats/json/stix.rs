//! STIX 2.0 and 2.1 indicators, of which only the newest version of each counts.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use blindwall_filter::Range;

use super::fields::Fields;
use super::stix_pattern;
use crate::error::Cause;
use crate::finding::{Details, Finding, Stance};
use crate::left_out::Reason;
use crate::limits::MAX_RANGES;
use crate::meaning::names;
use crate::rule::Action;
use crate::tally::Tally;
use crate::time::parse_time;

/// Whether the fields are those of a STIX object, whose id starts with its type.
pub(super) fn is_object(fields: &Fields) -> bool {
    let Some(kind) = fields.get("type") else { return false };
    let id = fields.get("id").and_then(|id| id.strip_prefix(kind));
    id.is_some_and(|rest| rest.starts_with("--"))
        || fields.get("pattern").is_some() && is_indicator(fields)
}

fn is_indicator(fields: &Fields) -> bool {
    fields.get("type").is_some_and(|kind| names::same(kind, "indicator"))
}

/// Whether it is an address that was merely seen. In STIX 2.0 those have no id.
pub(super) fn is_observable(fields: &Fields) -> bool {
    matches!(fields.get("type"), Some("ipv4-addr" | "ipv6-addr"))
}

/// Every version of every indicator, until the source ends.
#[derive(Default)]
pub(super) struct Indicators {
    versions: Vec<Revision>,
    findings: usize,
    observables: usize,
}

struct Revision {
    id: Option<String>,
    modified: Option<Duration>,
    line: u64,
    /// What its pattern matches.
    findings: Vec<Finding>,
    stance: Option<Stance>,
    comment: Option<String>,
    deadline: Option<u64>,
}

impl Indicators {
    /// Takes any STIX object, with what its fields say of it.
    pub fn add(
        &mut self,
        fields: &Fields,
        stance: Option<Stance>,
        details: Details,
    ) -> Result<(), Cause> {
        self.observables += usize::from(is_observable(fields));
        if !is_indicator(fields) {
            return Ok(());
        }
        let pattern = fields.0.iter().find(|field| field.key == "pattern");
        let modified = fields.get("modified").filter(|time| !time.is_empty()).map(parse_time);
        let findings = match (pattern, fields.get("pattern_type")) {
            (_, Some(language)) if !language.eq_ignore_ascii_case("stix") => {
                vec![Finding::LeftOut(Reason::NoAddress)]
            }
            _ if modified == Some(None) => vec![Finding::invalid("its time cannot be read")],
            (Some(pattern), _) => stix_pattern::read(&pattern.text),
            (None, _) => vec![Finding::invalid("the indicator has no pattern")],
        };
        self.findings += findings.len();
        self.versions.push(Revision {
            id: fields.get("id").map(Into::into),
            modified: modified.flatten(),
            line: pattern.or(fields.0.first()).map_or(0, |field| field.line),
            findings,
            stance,
            comment: details.comment.map(Into::into),
            deadline: details.deadline,
        });
        if self.findings > MAX_RANGES { Err(Cause::TooManyRanges) } else { Ok(()) }
    }

    /// Counts the newest version of each. Versions of equal age all count, unless one revokes another.
    pub fn add_newest_to(&self, tally: &mut Tally, wanted: Action) -> Result<(), Cause> {
        let mut newest = HashMap::new();
        for Revision { id, modified, .. } in &self.versions {
            let latest = newest.entry(id).or_insert(modified);
            *latest = modified.max(*latest);
        }
        let is_newest =
            |version: &&Revision| version.id.is_none() || *newest[&version.id] == version.modified;
        let withdrawn = Some(Stance::LeftOut(Reason::Withdrawn));
        let revoked: HashSet<_> = (self.versions.iter().filter(is_newest))
            .filter(|version| version.id.is_some() && version.stance == withdrawn)
            .flat_map(|version| version.ranges().map(|range| (&version.id, range)))
            .collect();

        tally.left_out.add(Reason::Observable, self.observables);
        for version in &self.versions {
            if !is_newest(&version) {
                tally.left_out.add(Reason::Superseded, 1);
                continue;
            }
            let is_revoked = version.ranges().any(|range| revoked.contains(&(&version.id, range)));
            let stance = if is_revoked { withdrawn } else { version.stance };
            let details =
                Details { comment: version.comment.as_deref(), deadline: version.deadline };
            for finding in &version.findings {
                tally.add_with(version.line, finding.given(stance, wanted), details)?;
            }
        }
        Ok(())
    }
}

impl Revision {
    fn ranges(&self) -> impl Iterator<Item = Range> {
        self.findings.iter().filter_map(|finding| Some(finding.written()?.range))
    }
}
