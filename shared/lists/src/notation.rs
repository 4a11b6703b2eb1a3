//! Addresses, networks and ranges, as people and publishers write them.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use blindwall_filter::{Range, RangeError};
use ipnet::IpNet;

use crate::text::is_invisible;

/// An address, network or range, as read from text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WrittenRange {
    /// The addresses that it covers.
    pub range: Range,
    /// It was written like `192.0.2.4/24`, so it may cover more than its writer meant.
    pub host_bits: bool,
}

/// Why a text is no range. The message never repeats the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NotationError {
    /// It does not start with an address.
    #[error("not an IP address (host names are never resolved)")]
    Address,
    /// What follows the slash is no length or netmask for this family.
    #[error("not a valid prefix length or netmask")]
    Length,
    /// No address follows the dash.
    #[error("the range does not end in a whole address")]
    RangeEnd,
    /// The two ends make no range.
    #[error(transparent)]
    Range(#[from] RangeError),
    /// More follows than belongs to a range.
    #[error("unexpected text after the address")]
    Trailing,
    /// A single address was asked for.
    #[error("expected one address, not a network or range")]
    NotSingle,
}

/// Reads one address, network or range.
///
/// Leading zeros are decimal, `::ffff:a.b.c.d` is IPv4, and `192[.]0[.]2[.]1` is refanged.
pub fn parse_range(text: &str) -> Result<WrittenRange, NotationError> {
    match split_range(clean(text).trim_ascii())? {
        (written, "") => Ok(written),
        _ => Err(NotationError::Trailing),
    }
}

/// Reads one address, as leniently as [`parse_range`].
pub fn parse_address(text: &str) -> Result<IpAddr, NotationError> {
    single(parse_range(text)?.range)
}

/// The only address of a range, or an error if it has more.
pub(crate) fn single(range: Range) -> Result<IpAddr, NotationError> {
    (range.first() == range.last()).then(|| range.first()).ok_or(NotationError::NotSingle)
}

/// Undoes what word processors and threat reports do to an address.
pub(crate) fn clean(text: &str) -> Cow<'_, str> {
    const DEFANGED: [(&str, char); 10] = [
        ("[.]", '.'),
        ("(.)", '.'),
        ("{.}", '.'),
        ("[dot]", '.'),
        ("(dot)", '.'),
        ("[DOT]", '.'),
        ("\\.", '.'),
        ("[:]", ':'),
        ("(:)", ':'),
        ("[/]", '/'),
    ];
    let odd = |byte| matches!(byte, b'[' | b'(' | b'{' | b'\\' | 0x0b | 0x80..);
    if !text.bytes().any(odd) {
        return Cow::Borrowed(text);
    }
    let mut cleaned = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(next) = rest.chars().next() {
        let (length, plain) = match next {
            '[' | '(' | '{' | '\\' => DEFANGED
                .iter()
                .find(|(form, _)| rest.starts_with(form))
                .map_or((1, next), |(form, plain)| (form.len(), *plain)),
            '\u{2010}'..='\u{2015}' | '\u{2212}' => (next.len_utf8(), '-'),
            _ if next != '\t' && next.is_whitespace() => (next.len_utf8(), ' '),
            _ => (next.len_utf8(), next),
        };
        if !is_invisible(plain) {
            cleaned.push(plain);
        }
        rest = &rest[length..];
    }
    Cow::Owned(cleaned.replace("[::]", "::"))
}

/// Whether a text could have a range in it at all. It is much quicker than reading one.
pub(crate) fn may_be_range(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_digit() || byte == b':')
}

/// Reads the range that a [`clean`] text starts with. The caller judges what follows it.
pub(crate) fn split_range(text: &str) -> Result<(WrittenRange, &str), NotationError> {
    let (address, rest) = split_address(text).ok_or(NotationError::Address)?;
    let after = rest.trim_ascii_start();
    if let Some(length) = after.strip_prefix('/').filter(|length| !length.starts_with('/')) {
        let (length, rest) =
            split_length(length.trim_ascii_start()).ok_or(NotationError::Length)?;
        return Ok((network(address, length)?, rest));
    }
    if let Some(end) = after.strip_prefix('-') {
        let end = end.trim_ascii_start();
        if let Some((last, rest)) = split_address(end) {
            return Ok((Range::new(address, last)?.into(), rest));
        }
        // No address follows the dash. That is an error if the text looks like a damaged one, and
        // otherwise the dash starts a remark or, after a tab, stands for an empty field.
        let word = end.split(' ').next().unwrap_or_default();
        let spoilt = word.bytes().all(|byte| byte.is_ascii_hexdigit() || b".:".contains(&byte))
            && !word.bytes().all(|byte| byte.is_ascii_alphabetic());
        let numeric = end.starts_with(|first: char| first.is_ascii_digit());
        if !rest.starts_with('\t') && (end.is_empty() || numeric || spoilt) {
            return Err(NotationError::RangeEnd);
        }
    }
    Ok((Range::from(address).into(), rest))
}

/// The network of this length that holds the address.
pub(crate) fn network(address: IpAddr, length: u8) -> Result<WrittenRange, NotationError> {
    let network = IpNet::new(address, length).map_err(|_| NotationError::Length)?;
    Ok(WrittenRange { range: network.into(), host_bits: network.network() != address })
}

/// Reads a prefix length, written as a number or as a netmask.
pub(crate) fn split_length(text: &str) -> Option<(u8, &str)> {
    match split_v4(text) {
        Some((mask, rest)) => Some((ipnet::ipv4_mask_to_prefix(mask).ok()?, rest)),
        None => split_byte(text),
    }
}

/// Reads a netmask. It is told from an address by its leading 255, which no host has.
pub(crate) fn split_netmask(text: &str) -> Option<(u8, &str)> {
    text.starts_with("255.").then(|| split_length(text))?.filter(|(length, _)| *length <= 32)
}

/// Drops the port from what follows an address, as in `192.0.2.1:443`.
pub(crate) fn strip_port(rest: &str) -> Option<&str> {
    let port = rest.strip_prefix(':')?;
    let digits = port.bytes().take_while(u8::is_ascii_digit).count();
    port[..digits].parse::<u16>().ok().map(|_| &port[digits..])
}

impl From<Range> for WrittenRange {
    fn from(range: Range) -> Self {
        Self { range, host_bits: false }
    }
}

fn split_address(text: &str) -> Option<(IpAddr, &str)> {
    if let Some((address, rest)) = split_v4(text) {
        return Some((address.into(), rest));
    }
    let (address, rest) = match text.strip_prefix('[') {
        Some(inner) => split_v6(inner).and_then(|(a, rest)| Some((a, rest.strip_prefix(']')?)))?,
        None => split_v6(text)?,
    };
    Some((address.into(), rest))
}

/// The standard parser refuses leading zeros, which fixed-width lists are full of.
fn split_v4(mut text: &str) -> Option<(Ipv4Addr, &str)> {
    let mut octets = [0; 4];
    for (index, octet) in octets.iter_mut().enumerate() {
        let digits = if index == 0 { text } else { text.strip_prefix('.')? };
        (*octet, text) = split_byte(digits)?;
    }
    Some((octets.into(), text))
}

fn split_v6(text: &str) -> Option<(Ipv6Addr, &str)> {
    let part = |byte: &u8| byte.is_ascii_hexdigit() || matches!(byte, b':' | b'.');
    let (address, rest) = text.split_at(text.bytes().take_while(part).count());
    let (groups, tail) = address.rsplit_once(':')?;
    let address = match split_v4(tail) {
        Some((tail, "")) => format!("{groups}:{tail}").parse(),
        _ => address.parse(),
    };
    Some((address.ok()?, rest))
}

fn split_byte(text: &str) -> Option<(u8, &str)> {
    let mut value = 0u32;
    let mut digits = 0;
    for digit in text.bytes().take(4).take_while(u8::is_ascii_digit) {
        value = value * 10 + u32::from(digit - b'0');
        digits += 1;
    }
    (1..=3).contains(&digits).then_some((value.try_into().ok()?, &text[digits..]))
}
