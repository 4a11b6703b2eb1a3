//! The words that a ruleset is written in.

use std::ops::RangeInclusive;

use blindwall_filter::Family;
use ipnet::IpNet;

use crate::marks::Side;

/// Everything in the gateway's table but the peers that are blocked in the kernel.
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
    Input,
    Forward,
    Postrouting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Set {
    Exempt(Family),
    /// Peers that are refused without asking.
    Blocked(Family),
    /// Holds an element for as long as the gateway keeps renewing it.
    Alive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// Packets of peers in [`Set::Blocked`].
    Blocked,
    /// Packets that passed because the gateway was not there to answer.
    Bypassed,
}

/// Whose mark a clause reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Packet,
    Flow,
}

/// A test or an action. Tests of the flow fail for a packet that connection tracking has not placed.
#[derive(Clone, Debug, PartialEq)]
pub enum Clause {
    /// The packet came in by, or leaves by, this interface.
    Interface(Side, String),
    /// The packet's socket belongs to this user.
    User(u32),
    Family(Family),
    Protocol(u8),
    Port(Side, u16),
    IcmpType(RangeInclusive<u8>),
    /// The IPv6 hop limit is 255, so no router has forwarded the packet.
    OnLink,
    TcpReset,
    /// The address is in the set. A test of the family must come first.
    Member(Side, Set),
    /// [`Set::Alive`] has run out.
    Hung,
    /// Whether the packet runs against the direction in which its flow was opened.
    Reply(bool),
    Established,
    Related,
    /// The first packet of a flow that a helper foresaw, such as FTP data.
    Foreseen,
    /// The mark, under the mask, has the value.
    Is(Mark, u32, u32),
    /// The mark, under the mask, does not have the value.
    IsNot(Mark, u32, u32),

    /// Gives the mark, under the mask, the value.
    Write(Mark, u32, u32),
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
