//! What the rules mean, in the plainest terms. It shares no code with the product.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;

/// The rules that a cluster should hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model {
    /// Every rule, once.
    pub rules: BTreeSet<Rule>,
}

/// One rule.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rule {
    /// The addresses that it covers.
    pub span: Span,
    /// The list that holds it.
    pub list: String,
    /// Whether it allows, rather than blocks.
    pub allow: bool,
}

impl Model {
    /// As `blindwall load`: replaces one list.
    pub fn load(&mut self, list: &str, allow: bool, spans: impl IntoIterator<Item = Span>) {
        self.unload(list);
        spans.into_iter().for_each(|span| self.add(list, allow, span));
    }

    /// As `blindwall unload`.
    pub fn unload(&mut self, list: &str) {
        self.rules.retain(|rule| rule.list != list);
    }

    /// As `blindwall add`.
    pub fn add(&mut self, list: &str, allow: bool, span: Span) {
        self.rules.insert(Rule { span, list: list.into(), allow });
    }

    /// As `blindwall remove`: drops the rules of exactly this span from every list.
    pub fn remove(&mut self, span: Span) {
        self.rules.retain(|rule| rule.span != span);
    }

    /// For each address, whether some rule blocks it and none allows it.
    pub fn verdicts(&self, addresses: &[IpAddr]) -> Vec<bool> {
        let [blocked, allowed] = [false, true].map(|allow| {
            let rules = self.rules.iter().filter(|rule| rule.allow == allow);
            rules.map(|rule| rule.span).collect::<Intervals>()
        });
        let blocks = |address: Span| blocked.touches(address) && !allowed.touches(address);
        addresses.iter().map(|&address| blocks(address.into())).collect()
    }

    /// The [`Span::edges`] of every rule.
    pub fn edges(&self) -> Vec<IpAddr> {
        let edges: BTreeSet<_> = self.rules.iter().flat_map(|rule| rule.span.edges()).collect();
        edges.into_iter().collect()
    }
}

/// Consecutive addresses of one family, ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    /// The lowest address.
    pub first: IpAddr,
    /// The highest address.
    pub last: IpAddr,
}

impl Span {
    /// Both ends, and the neighbours of each.
    pub fn edges(self) -> impl Iterator<Item = IpAddr> {
        let ends = [self.first, self.last].into_iter();
        ends.flat_map(|end| [-1, 0, 1].into_iter().filter_map(move |by| step(end, by)))
    }
}

fn step(address: IpAddr, by: i32) -> Option<IpAddr> {
    Some(match address {
        IpAddr::V4(a) => Ipv4Addr::from_bits(a.to_bits().checked_add_signed(by)?).into(),
        IpAddr::V6(a) => Ipv6Addr::from_bits(a.to_bits().checked_add_signed(by.into())?).into(),
    })
}

impl From<IpAddr> for Span {
    fn from(address: IpAddr) -> Self {
        Self { first: address, last: address }
    }
}

impl From<IpNet> for Span {
    fn from(network: IpNet) -> Self {
        Self { first: network.network(), last: network.broadcast() }
    }
}

/// Reads `address`, `network/length` or `first-last`.
impl FromStr for Span {
    type Err = Box<dyn std::error::Error>;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text.split_once('-') {
            Some((first, last)) => Self { first: first.parse()?, last: last.parse()? },
            None if text.contains('/') => text.parse::<IpNet>()?.into(),
            None => text.parse::<IpAddr>()?.into(),
        })
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { first, last } = self;
        if first == last { write!(f, "{first}") } else { write!(f, "{first}-{last}") }
    }
}

/// Spans in order of their first address, each stretched to the furthest end so far.
pub struct Intervals(Vec<Span>);

impl Intervals {
    /// Whether any address of the span is covered.
    pub fn touches(&self, span: Span) -> bool {
        let before = &self.0[..self.0.partition_point(|held| held.first <= span.last)];
        before.last().is_some_and(|held| held.last >= span.first)
    }
}

impl FromIterator<Span> for Intervals {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let mut spans: Vec<_> = spans.into_iter().collect();
        spans.sort_unstable();
        for index in 1..spans.len() {
            spans[index].last = spans[index].last.max(spans[index - 1].last);
        }
        Self(spans)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_rules_block_and_allow_rules_win() {
        let mut model = Model::default();
        model.load("a", false, ["192.0.2.0/24", "192.0.2.8-192.0.2.9"].map(|s| s.parse().unwrap()));
        model.add("b", true, "192.0.2.9".parse().unwrap());
        let asked = ["192.0.1.255", "192.0.2.8", "192.0.2.9", "192.0.2.255", "192.0.3.0", "::1"];
        let asked = asked.map(|address| address.parse().unwrap());
        assert_eq!(model.verdicts(&asked), [false, true, false, true, false, false]);
        model.remove("192.0.2.0/24".parse().unwrap());
        assert_eq!(model.verdicts(&asked), [false, true, false, false, false, false]);
    }
}
