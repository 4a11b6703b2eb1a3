//! Finds the addresses that are enough, each by itself, to match a STIX pattern.
//!
//! `[ipv4-addr:value = 'A' OR url:value = 'B']` gives A. With `AND` it gives nothing, since
//! blocking A would stop more than the pattern describes.

use std::iter::Peekable;
use std::vec;

use crate::finding::Finding;
use crate::left_out::Reason;
use crate::limits::MAX_DEPTH;
use crate::notation::parse_range;

/// Gives at least one finding, so that every indicator is counted.
pub(super) fn read(pattern: &str) -> Vec<Finding> {
    let parse = || {
        let mut parser = Parser { tokens: tokens(pattern)?.into_iter().peekable(), negates: false };
        let matched = parser.alternatives(0)?;
        parser.tokens.next().is_none().then_some((matched, parser.negates))
    };
    let Some((mut matched, negates)) = parse() else {
        // Publishers get the quoting of paths and URLs wrong, which is no loss to us.
        let is_ours = ["-addr:", "_ref.value"].iter().any(|path| pattern.contains(path));
        let invalid = Finding::invalid("the pattern is not valid STIX");
        return vec![if is_ours { invalid } else { Finding::LeftOut(Reason::NoAddress) }];
    };
    let reason = match matched.addresses.is_empty() {
        true if !matched.needs_more => Reason::NoAddress,
        _ if negates => return vec![Finding::LeftOut(Reason::Negated)],
        _ if matched.needs_more => Reason::Conditional,
        _ => return matched.addresses,
    };
    matched.addresses.push(Finding::LeftOut(reason));
    matched.addresses
}

/// What a part of a pattern matches.
#[derive(Default)]
struct Matched {
    /// The addresses that are enough to match it.
    addresses: Vec<Finding>,
    /// It has an address that is not enough.
    needs_more: bool,
    /// It only says that an end of a connection is an IP address, which an address implies.
    is_type_check: bool,
}

impl Matched {
    fn or(mut self, other: Self) -> Self {
        self.addresses.extend(other.addresses);
        self.needs_more |= other.needs_more;
        self.is_type_check &= other.is_type_check;
        self
    }

    fn and(self, other: Self) -> Self {
        match (self.is_type_check, other.is_type_check) {
            (true, _) => other,
            (_, true) => self,
            _ => self.or(other).restricted(),
        }
    }

    /// The same with a further demand.
    fn restricted(self) -> Self {
        Self { needs_more: self.needs_more || !self.addresses.is_empty(), ..Self::default() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token<'a> {
    /// A keyword, operator, number or object path.
    Word(&'a str),
    /// What stands between quotes.
    Text(&'a str),
    Mark(char),
}

struct Parser<'a> {
    tokens: Peekable<vec::IntoIter<Token<'a>>>,
    negates: bool,
}

/// Each method reads one production, and gives `None` if the pattern is not valid there.
impl<'a> Parser<'a> {
    fn alternatives(&mut self, depth: usize) -> Option<Matched> {
        let mut matched = self.conjunction(depth)?;
        loop {
            if self.keyword("OR") {
                matched = matched.or(self.conjunction(depth)?);
            } else if self.keyword("FOLLOWEDBY") {
                // It binds more loosely than `OR`, so it restricts all on both sides.
                return Some(matched.or(self.alternatives(deeper(depth)?)?).restricted());
            } else {
                return Some(matched);
            }
        }
    }

    fn conjunction(&mut self, depth: usize) -> Option<Matched> {
        let mut matched = self.operand(depth)?;
        while self.keyword("AND") {
            matched = matched.and(self.operand(depth)?);
        }
        Some(matched)
    }

    fn operand(&mut self, depth: usize) -> Option<Matched> {
        self.negates |= self.keyword("NOT");
        if self.keyword("EXISTS") {
            return self.word().map(|_| Matched::default());
        }
        let close = match self.tokens.next()? {
            Token::Mark('[') => ']',
            Token::Mark('(') => ')',
            Token::Word(path) => return self.comparison(&path.to_ascii_lowercase()),
            _ => return None,
        };
        let mut matched = self.alternatives(deeper(depth)?)?;
        self.mark(close).then_some(())?;
        // `WITHIN 5 SECONDS`, `REPEATS 2 TIMES`, or `START t'...' STOP t'...'`.
        while let Some((_, length)) = [("WITHIN", 2), ("REPEATS", 2), ("START", 3)]
            .into_iter()
            .find(|(qualifier, _)| self.keyword(qualifier))
        {
            self.tokens.nth(length - 1)?;
            matched = matched.restricted();
        }
        Some(matched)
    }

    fn comparison(&mut self, path: &str) -> Option<Matched> {
        self.negates |= self.keyword("NOT");
        let operator = self.word()?.to_ascii_uppercase();
        self.negates |= matches!(&*operator, "!=" | "<>");
        let values = self.values()?;
        let equals = matches!(&*operator, "=" | "==" | "IN");
        let findings =
            values.iter().map(|value| Finding::from(parse_range(value.trim_matches('"'))));
        let addresses: Vec<_> = match path {
            "ipv4-addr:value" | "ipv6-addr:value" => findings.collect(),
            // The end of a connection may be a domain too.
            "network-traffic:src_ref.value" | "network-traffic:dst_ref.value" => {
                findings.filter(|finding| finding.has_address()).collect()
            }
            "network-traffic:src_ref.type" | "network-traffic:dst_ref.type" => {
                let is_ip = values.iter().all(|kind| matches!(*kind, "ipv4-addr" | "ipv6-addr"));
                return Some(Matched { is_type_check: equals && is_ip, ..Matched::default() });
            }
            _ => {
                let needs_more = path.contains("resolves_to_refs");
                return Some(Matched { needs_more, ..Matched::default() });
            }
        };
        let matched = Matched { addresses, ..Matched::default() };
        Some(if equals || operator == "ISSUBSET" { matched } else { matched.restricted() })
    }

    /// One literal, or several in parentheses.
    fn values(&mut self) -> Option<Vec<&'a str>> {
        let several = self.mark('(');
        let mut values = Vec::new();
        loop {
            let (Token::Text(value) | Token::Word(value)) = self.tokens.next()? else {
                return None;
            };
            values.push(value);
            if !(several && self.mark(',')) {
                return (!several || self.mark(')')).then_some(values);
            }
        }
    }

    fn word(&mut self) -> Option<&'a str> {
        if let Token::Word(word) = self.tokens.next()? { Some(word) } else { None }
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        let is_it = |token: &Token| matches!(token, Token::Word(word) if word.eq_ignore_ascii_case(keyword));
        self.tokens.next_if(is_it).is_some()
    }

    fn mark(&mut self, mark: char) -> bool {
        self.tokens.next_if_eq(&Token::Mark(mark)).is_some()
    }
}

fn deeper(depth: usize) -> Option<usize> {
    (depth < MAX_DEPTH).then_some(depth + 1)
}

fn tokens(pattern: &str) -> Option<Vec<Token<'_>>> {
    let is_operator = |character| matches!(character, '=' | '!' | '<' | '>');
    let mut tokens = Vec::new();
    let mut rest = pattern.trim_start();
    while let Some(first) = rest.chars().next() {
        let length = match first {
            '[' | ']' | '(' | ')' | ',' => 1,
            '\'' => quoted_length(rest)?,
            _ if is_operator(first) => rest.find(|next| !is_operator(next))?,
            _ => word_length(rest)?,
        };
        tokens.push(match first {
            '[' | ']' | '(' | ')' | ',' => Token::Mark(first),
            '\'' => Token::Text(&rest[1..length - 1]),
            _ => Token::Word(&rest[..length]),
        });
        rest = rest[length..].trim_start();
    }
    Some(tokens)
}

/// A word may contain quotes and an index, as `file:hashes.'SHA-256'`, `t'...'` and `refs[*]` do.
fn word_length(text: &str) -> Option<usize> {
    let mut length = 0;
    while let Some(next) = text[length..].chars().next() {
        let word = &text[..length];
        length += match next {
            '\'' if word.len() == 1 || word.ends_with(['.', ':']) => {
                quoted_length(&text[length..])?
            }
            '[' if word.bytes().take(64).any(|byte| byte == b':') => text[length..].find(']')? + 1,
            _ if next.is_whitespace() || "'[](),=!<>".contains(next) => break,
            _ => next.len_utf8(),
        };
    }
    Some(length)
}

/// The length of the quoted text at the start, with its quotes.
fn quoted_length(text: &str) -> Option<usize> {
    let mut escaped = false;
    let closes = |byte: u8| {
        let closes = byte == b'\'' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    };
    Some(text.bytes().skip(1).position(closes)? + 2)
}
