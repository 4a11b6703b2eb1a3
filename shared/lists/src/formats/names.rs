//! What publishers call their columns and fields.

/// What a column's name says of its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// The first address of a range.
    Start,
    /// The last address of a range.
    End,
    /// The type of each indicator.
    Kind,
    /// Indicators of any type.
    Value,
    Unknown,
}

pub(super) fn role(name: &str) -> Role {
    let mut name = squeeze(name);
    match name.as_str() {
        "type" | "scope" | "ioctype" | "indicatortype" | "attributetype" => return Role::Kind,
        "value" | "indicator" | "ioc" | "iocvalue" | "indicatorvalue" | "attributevalue" => {
            return Role::Value;
        }
        _ => {}
    }
    for filler in ["address", "addr", "ipv4", "ipv6", "ip", "range", "net", "block", "of"] {
        if name.contains(filler) {
            name = name.replace(filler, "");
        }
    }
    match name.as_str() {
        "start" | "starting" | "first" | "begin" | "low" | "from" => Role::Start,
        "end" | "ending" | "last" | "stop" | "high" | "to" => Role::End,
        _ => Role::Unknown,
    }
}

/// `from` and `to` may as well be the two ends of a connection.
pub(super) fn may_be_sender(name: &str) -> bool {
    squeeze(name).starts_with("from")
}

/// Whether a number in this column is a prefix length.
///
/// A vague name counts only where the address is `aligned` to that length.
pub(super) fn is_length(name: &str, aligned: bool) -> bool {
    let name = squeeze(name);
    let vague = ["cidr", "subnet", "len", "length", "bits"];
    name.contains("mask") || name.contains("prefix") || aligned && vague.contains(&&*name)
}

/// Whether a cell could head a column of addresses.
pub(super) fn is_heading(name: &str) -> bool {
    const STARTS: [&str; 9] =
        ["ip", "addr", "cidr", "net", "subnet", "prefix", "host", "range", "source"];
    let lower = name.to_ascii_lowercase();
    let words: Vec<_> = lower.split([' ', '_', '-', '/']).filter(|word| !word.is_empty()).collect();
    let telling = |word: &&str| word.ends_with("ip") || STARTS.iter().any(|s| word.starts_with(s));
    let plain = words.len() <= 3 && !words.contains(&"your") && !name.contains(['.', ':']);
    plain && words.iter().any(telling) || !matches!(role(name), Role::Kind | Role::Unknown)
}

/// Whether an indicator of this type ought to be an address.
pub(super) fn is_address_kind(kind: &str) -> bool {
    let kind = squeeze(kind);
    ["ip", "cidr", "range", "subnet"].iter().any(|start| kind.starts_with(start))
}

/// Which of these columns or fields best says why a record is listed.
pub(super) fn description(names: impl IntoIterator<Item = impl AsRef<str>>) -> Option<usize> {
    const BEST_FIRST: [&str; 13] = [
        "comment",
        "comments",
        "description",
        "metadesc",
        "reason",
        "note",
        "notes",
        "sblid",
        "scenario",
        "malwareprintable",
        "malware",
        "threattype",
        "name",
    ];
    let rank = |name: &str| BEST_FIRST.iter().position(|known| *known == name);
    let ranked = names.into_iter().map(|name| rank(&squeeze(name.as_ref()))).enumerate();
    ranked.filter_map(|(at, rank)| Some((rank?, at))).min().map(|(_, at)| at)
}

/// Whether the names are equal but for case, spaces and punctuation.
pub(super) fn same(one: &str, other: &str) -> bool {
    one == other || squeeze(one) == squeeze(other) && !squeeze(one).is_empty()
}

fn squeeze(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_lowercase()).collect()
}
