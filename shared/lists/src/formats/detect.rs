//! Tells a source's format from its first lines.

use super::firewalls::{hosts_deny, ipset, iptables, mikrotik, nftables, nginx, suricata};
use super::sample::Sample;
use super::{json, line, peer, rir, threat_report};
use crate::annotation::{self, Frame};
use crate::lines;
use crate::meaning::names::{self, Role};
use crate::options::{Annotations, Format, Options};

/// The format that the options name, or else the one that the sample is like.
///
/// It says `Csv` for whatever may be a table. The table's reader has the last word.
pub(super) fn format(sample: &Sample, options: &Options) -> Format {
    let is_ours = || options.annotations == Annotations::Obey && has_annotations(sample);
    match options.format {
        // Any other reader would take an allow rule for a block rule.
        None | Some(Format::Csv) if is_ours() => Format::Plain,
        Some(format) => format,
        None => with_syntax(sample).unwrap_or_else(|| without_syntax(sample, options)),
    }
}

/// The formats that their keywords or punctuation give away.
fn with_syntax(sample: &Sample) -> Option<Format> {
    let first = sample.data.first()?;
    // A whole configuration may have its telling lines far down, but a stray one is not enough.
    let has = |test: fn(&str) -> bool| sample.any(test) && !sample.mostly(line::is_typical);
    Some(if json::starts(first) {
        Format::Json
    } else if sample.starts_like(ipset::starts) {
        Format::Ipset
    } else if sample.starts_like(nftables::starts) {
        Format::Nftables
    } else if has(iptables::starts) {
        Format::Iptables
    } else if has(mikrotik::starts) {
        Format::Mikrotik
    } else if has(suricata::starts) {
        Format::Suricata
    } else if has(nginx::starts) {
        Format::Nginx
    } else if sample.mostly(rir::starts) {
        Format::Rir
    } else if sample.mostly(hosts_deny::starts) && !sample.mostly(peer::is_guardian) {
        Format::HostsDeny
    } else {
        return None;
    })
}

fn without_syntax(sample: &Sample, options: &Options) -> Format {
    let Some(first) = sample.data.first() else { return Format::Plain };
    let is_typical = line::is_typical(first) && sample.mostly(line::is_typical);
    if options.named_columns().is_some() {
        Format::Csv
    } else if options.column.is_none() && sample.mostly(peer::is_emule) {
        Format::Emule
    } else if options.column.is_none() && sample.mostly(peer::is_guardian) {
        Format::PeerGuardian
    } else if has_header_in_comment(sample) {
        Format::Csv
    } else if options.column.is_none() && is_typical || threat_report::is_report(sample) {
        Format::Plain
    } else {
        Format::Csv
    }
}

/// Whether the sample has our annotations, or the first or last line of an export.
fn has_annotations(sample: &Sample) -> bool {
    sample.lines.iter().any(|(_, text)| {
        Frame::parse(text).is_some() || annotation::is_annotated(text) && line::is_typical(text)
    })
}

/// Whether a comment above the data names columns that change what a row means, as Zeek's does.
fn has_header_in_comment(sample: &Sample) -> bool {
    let is_telling = |name: &str| {
        let role = names::role(name);
        !matches!(role, Role::Unknown | Role::Unrelated | Role::Value)
            || names::is_length(name, false)
    };
    let mut comments = sample.lines.iter().take_while(|(_, text)| lines::is_comment(text));
    comments.any(|(_, text)| {
        let mut names = text.split(['\t', ',', ';', '|']).skip(1);
        text.starts_with('#') && names.any(|name| !name.trim().contains(' ') && is_telling(name))
    })
}
