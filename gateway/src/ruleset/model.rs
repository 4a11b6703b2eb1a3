//! The words that a ruleset is written in.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use blindwall_filter::Family;
use ipnet::IpNet;

use crate::marks::Side;
use crate::site::InterfacePattern;

/// Everything in the gateway's table but the elements that come and go in its sets.
#[derive(Clone, Debug, PartialEq)]
pub struct Ruleset {
    pub chains: Vec<Chain>,
    /// Sorted, and with no overlaps.
    pub exempt: Vec<IpNet>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Chain {
    pub name: String,
    /// The hook and priority of a base chain.
    pub hook: Option<(Hook, i32)>,
    pub rules: Vec<Rule>,
}

/// Clauses that run in order until a test fails.
pub type Rule = Vec<Clause>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Prerouting,
    Input,
    Forward,
    Output,
    Postrouting,
}

impl Hook {
    pub fn name(self) -> &'static str {
        match self {
            Self::Prerouting => "prerouting",
            Self::Input => "input",
            Self::Forward => "forward",
            Self::Output => "output",
            Self::Postrouting => "postrouting",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Set {
    Exempt(Family),
    /// Peers that are refused without asking.
    Blocked(Family),
    /// Peers whose open flows pass, though their labels could not take this epoch's clearance.
    ///
    /// The rules can add a peer while a transaction is emptying the set, and it then stays. So
    /// there are two sets for each family, which take turns by the generation's parity.
    Cleared(Family, Parity),
    /// UDP flows whose first datagram is in a queue.
    Opening(Family),
    /// Has an element for each family for as long as heartbeats come.
    Alive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parity {
    Even,
    Odd,
}

/// The part of a packet that is looked up in a set, or added to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    Address(Side, Family),
    /// Both addresses and both ports.
    Flow(Family),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// Packets of peers in [`Set::Blocked`].
    Blocked,
    /// Packets that passed because the gateway was not there to answer.
    Bypassed,
    Heartbeats,
    /// Frames that crossed a bridge unchecked.
    Frames(Encapsulation),
}

/// A wrapping that can hide a bridged packet from the IP hooks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encapsulation {
    Vlan,
    Pppoe,
    /// Two VLAN tags.
    Qinq,
}

impl Encapsulation {
    pub const ALL: [Self; 3] = [Self::Vlan, Self::Pppoe, Self::Qinq];

    pub fn label(self) -> &'static str {
        match self {
            Self::Vlan => "vlan",
            Self::Pppoe => "pppoe",
            Self::Qinq => "qinq",
        }
    }
}

/// A test or an action. A test of the flow fails for a packet that is not tracked. A clause that
/// reads an address must follow a test of the family.
#[derive(Clone, Debug, PartialEq)]
pub enum Clause {
    /// The packet came in by, or leaves by, such an interface.
    Interface(Side, InterfacePattern),
    /// The frame is for some other hardware address than this.
    NotAddressedTo([u8; 6]),
    /// The frame's first EtherType, which for a tagged frame is that of the tag.
    OuterType(u16),
    /// The EtherType that follows a tagged frame's first tag.
    InnerType(u16),
    /// The packet's socket belongs to this user.
    User(u32),
    Family(Family),
    Address(Side, IpAddr),
    Protocol(u8),
    Port(Side, u16),
    IcmpType(RangeInclusive<u8>),
    /// The IPv6 hop limit is 255, so no router has forwarded the packet.
    OnLink,
    TcpReset,
    Member(Key, Set),
    Absent(Key, Set),
    /// [`Set::Alive`] has run out.
    Hung,
    /// Whether the packet runs against the direction in which its flow was opened.
    Reply(bool),
    /// Whether this is the flow's first packet: no other has yet got through the whole firewall.
    First(bool),
    /// The packet is an ICMP error or a reset about another flow, or opens one that a helper
    /// foresaw.
    Related,
    /// The packet's mark, under the mask, has the value.
    MarkIs(u32, u32),
    /// The packet's mark, under the mask, does not have the value.
    MarkIsNot(u32, u32),
    /// The flow's label, under the mask, has the value.
    LabelIs(u128, u128),

    /// Gives the packet's mark, under the mask, the value.
    SetMark(u32, u32),
    /// Turns these bits of the flow's label on. A flow that is older than the rules has no label.
    AddLabel(u128),
    /// Puts the key in the set, for good or for a time that starts again now.
    Insert(Key, Set, Option<Duration>),
    /// Puts the family in [`Set::Alive`], for a time that starts again now.
    Renew(Family, Duration),
    Count(Counter),
    /// Hands the packet to one of the queues. With no listener, `bypass` passes it.
    Queue {
        numbers: RangeInclusive<u16>,
        bypass: bool,
    },
    SendReset,
    SendProhibited,
    Jump(String),
    Goto(String),
    Return,
    Accept,
    Drop,
}
