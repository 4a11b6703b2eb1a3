//! What stands beside the addresses in a threat report: domains, hashes, URLs and headings.

use super::words::squeeze;
use crate::notation::clean;

/// Whether a word is an indicator of another kind. A damaged address is not.
pub(crate) fn is_other(word: &str) -> bool {
    let word = clean(word);
    let word = word.trim_matches(['"', '\'', '`', ' ']);
    let is_hash = word.len() >= 32 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    let is_path = word.contains(":\\")
        || word.starts_with("HK") && word.contains('\\')
        || word
            .strip_prefix(['/', '%', '\\'])
            .is_some_and(|rest| rest.starts_with(char::is_alphabetic));
    let is_url = word.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(' '));
    is_hash || is_path || is_url || word.starts_with("CVE-") || is_name(word)
}

/// A domain, perhaps with a port or path, a mail address or a file's name.
fn is_name(word: &str) -> bool {
    let host = word.split(['/', ':']).next().unwrap_or_default();
    let Some((start, last)) = host.rsplit_once('.') else { return false };
    let is_number = |label: &&str| label.bytes().all(|byte| byte.is_ascii_digit());
    !start.is_empty()
        && last.len() >= 2
        && last.starts_with(char::is_alphabetic)
        && host
            .chars()
            .all(|character| character.is_alphanumeric() || ".-_*@[]+".contains(character))
        && start.split('.').take_while(is_number).count() < 3
}

/// Whether a line could be the title of a section, and not the words of an error page.
pub(crate) fn is_heading(line: &str) -> bool {
    const COMPLAINTS: [&str; 8] =
        ["error", "denied", "forbidden", "your", "unauthorized", "unavailable", "limit", "found"];
    let words = || line.split_whitespace();
    let like_address = |word: &str| {
        let marks = word.matches(['.', ':']).count();
        marks >= 2 && word.contains(|character: char| character.is_ascii_digit())
    };
    line.len() <= 120
        && !line.starts_with(|first: char| first.is_ascii_digit())
        && !line.contains(['\t', ';', '|'])
        && line.matches(',').count() == line.matches(", ").count()
        && !words().any(|word| like_address(word) || COMPLAINTS.contains(&&*squeeze(word)))
}

/// Whether an indicator of this type ought to be an address.
pub(crate) fn is_address_kind(kind: &str) -> bool {
    let kind = squeeze(kind);
    let kind = kind.strip_prefix("intel").unwrap_or(&kind);
    kind == "addr" || ["ip", "cidr", "range", "subnet"].iter().any(|start| kind.starts_with(start))
}

/// Whether a cell names a type of indicator.
pub(crate) fn is_kind(cell: &str) -> bool {
    const STARTS: [&str; 9] =
        ["domain", "hostname", "url", "sha", "md5", "file", "hash", "email", "intel"];
    let plain = cell.len() <= 24 && !cell.contains(['.', '/']);
    plain && (is_address_kind(cell) || STARTS.iter().any(|start| squeeze(cell).starts_with(start)))
}
