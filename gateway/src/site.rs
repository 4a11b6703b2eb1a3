//! What the rules need to know about the machine, and how interfaces are named to them.

use std::fmt;
use std::net::IpAddr;

use serde::Deserialize;

/// The facts that the rules depend on. When one changes, they are written again.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Site {
    /// The interfaces to filter, whether or not they exist yet.
    pub interfaces: Vec<InterfacePattern>,
    /// The bridges among them.
    pub bridges: Vec<Bridge>,
    /// The name servers that this machine asks.
    pub resolvers: Vec<IpAddr>,
    /// Another table's source NAT picks ports at random.
    pub random_nat: bool,
    /// The user that the gateway runs as.
    pub user: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bridge {
    pub name: String,
    /// Its own hardware address. Frames to any other are bridged, and not routed.
    pub address: [u8; 6],
}

/// A name in `wan` or `unfiltered`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(from = "String")]
pub enum InterfacePattern {
    Name(String),
    /// Every name that starts like this. It is written with a `*` at the end.
    Prefix(String),
}

impl InterfacePattern {
    pub fn matches(&self, name: &str) -> bool {
        match self {
            Self::Name(whole) => name == whole,
            Self::Prefix(prefix) => name.starts_with(prefix),
        }
    }

    /// Whether Linux would let an interface have such a name. A lone `*` is refused too.
    pub fn is_possible(&self) -> bool {
        let (Self::Name(text) | Self::Prefix(text)) = self;
        let odd = |c: char| c.is_whitespace() || c.is_control() || "/:".contains(c);
        (1..libc::IFNAMSIZ).contains(&text.len()) && !text.contains(odd)
    }
}

impl From<String> for InterfacePattern {
    fn from(text: String) -> Self {
        match text.strip_suffix('*') {
            Some(prefix) => Self::Prefix(prefix.into()),
            None => Self::Name(text),
        }
    }
}

impl fmt::Display for InterfacePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => write!(f, "{name}"),
            Self::Prefix(prefix) => write!(f, "{prefix}*"),
        }
    }
}
