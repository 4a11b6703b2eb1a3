//! Translates the clauses of a rule into nftables expressions.

use std::ffi::CStr;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use blindwall_filter::Family::{self, V4, V6};
use libc::c_int;
use nftnl::nftnl_sys::*;

use crate::marks::Side;
use crate::ruleset::{Clause, Counter, Encapsulation, Key, Parity, Set, family};
use crate::site::InterfacePattern;

// From linux/netfilter/nf_conntrack_common.h and nf_tables.h.
const STATE_RELATED: u32 = 1 << 2;
const STATUS_CONFIRMED: u32 = 1 << 3;
pub const OBJECT_COUNTER: u32 = 1;

/// Every clause works on this register. A longer key runs on into the following ones.
const REGISTER: c_int = libc::NFT_REG_1;

/// An expression's name and its libnftnl attributes.
pub struct Expression(pub &'static CStr, pub Vec<(u32, Vec<u8>)>);

/// The two ways to queue a packet. Some kernels are built with only the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queueing {
    Native,
    Xtables,
}

pub fn translate(clause: &Clause, queueing: Queueing) -> Vec<Expression> {
    let link = |offset, length| payload(libc::NFT_PAYLOAD_LL_HEADER, offset, length, REGISTER);
    let transport =
        |offset, length| payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset, length, REGISTER);
    let mark = || meta(libc::NFT_META_MARK);
    match clause {
        Clause::Interface(side, pattern) => {
            let key = pick(*side, libc::NFT_META_IIFNAME, libc::NFT_META_OIFNAME);
            match pattern {
                InterfacePattern::Name(name) => {
                    let mut name = name.as_bytes().to_vec();
                    name.resize(libc::IFNAMSIZ, 0);
                    equals(meta(key), &name)
                }
                InterfacePattern::Prefix(prefix) => equals(meta(key), prefix.as_bytes()),
            }
        }
        Clause::NotAddressedTo(address) => vec![link(0, 6), compare(libc::NFT_CMP_NEQ, address)],
        Clause::OuterType(kind) => equals(link(12, 2), &kind.to_be_bytes()),
        // Not `meta protocol`, which on newer kernels looks through PPPoE and a second tag.
        Clause::InnerType(kind) => equals(link(16, 2), &kind.to_be_bytes()),
        Clause::User(user) => equals(meta(libc::NFT_META_SKUID), &user.to_ne_bytes()),
        Clause::Family(family) => equals(meta(libc::NFT_META_NFPROTO), &[family_number(*family)]),
        Clause::Address(side, wanted) => {
            equals(address(*side, family(*wanted), REGISTER), &octets(*wanted))
        }
        Clause::Protocol(protocol) => equals(meta(libc::NFT_META_L4PROTO), &[*protocol]),
        Clause::Port(side, wanted) => equals(port(*side, REGISTER), &wanted.to_be_bytes()),
        Clause::IcmpType(types) => vec![
            transport(0, 1),
            compare(libc::NFT_CMP_GTE, &[*types.start()]),
            compare(libc::NFT_CMP_LTE, &[*types.end()]),
        ],
        Clause::OnLink => equals(payload(libc::NFT_PAYLOAD_NETWORK_HEADER, 7, 1, REGISTER), &[255]),
        Clause::TcpReset => {
            vec![transport(13, 1), bitwise(&[4], &[0]), compare(libc::NFT_CMP_NEQ, &[0])]
        }
        Clause::Member(key, set) => load(*key).into_iter().chain([lookup(*set, 0)]).collect(),
        Clause::Absent(key, set) => {
            load(*key).into_iter().chain([lookup(*set, libc::NFT_LOOKUP_F_INV)]).collect()
        }
        Clause::Hung => {
            vec![meta(libc::NFT_META_NFPROTO), lookup(Set::Alive, libc::NFT_LOOKUP_F_INV)]
        }
        Clause::Reply(reply) => equals(flow(libc::NFT_CT_DIRECTION), &[u8::from(*reply)]),
        Clause::First(first) => {
            let operator = if *first { libc::NFT_CMP_EQ } else { libc::NFT_CMP_NEQ };
            masked(flow(libc::NFT_CT_STATUS), STATUS_CONFIRMED, operator, 0)
        }
        Clause::Related => masked(flow(libc::NFT_CT_STATE), STATE_RELATED, libc::NFT_CMP_NEQ, 0),
        Clause::MarkIs(mask, value) => masked(mark(), *mask, libc::NFT_CMP_EQ, *value),
        Clause::MarkIsNot(mask, value) => masked(mark(), *mask, libc::NFT_CMP_NEQ, *value),
        Clause::LabelIs(mask, value) => vec![
            flow(libc::NFT_CT_LABELS),
            bitwise(&mask.to_ne_bytes(), &[0; 16]),
            compare(libc::NFT_CMP_EQ, &value.to_ne_bytes()),
        ],
        Clause::SetMark(mask, value) => {
            let key = number(NFTNL_EXPR_META_KEY, libc::NFT_META_MARK);
            let store = Expression(c"meta", vec![key, number(NFTNL_EXPR_META_SREG, REGISTER)]);
            vec![mark(), bitwise(&(!mask).to_ne_bytes(), &value.to_ne_bytes()), store]
        }
        Clause::AddLabel(bits) => {
            let key = number(NFTNL_EXPR_CT_KEY, libc::NFT_CT_LABELS);
            let store = Expression(c"ct", vec![key, number(NFTNL_EXPR_CT_SREG, REGISTER)]);
            vec![constant(&bits.to_ne_bytes()), store]
        }
        Clause::Insert(key, set, timeout) => {
            load(*key).into_iter().chain([insert(*set, *timeout)]).collect()
        }
        Clause::Renew(family, timeout) => {
            vec![constant(&[family_number(*family)]), insert(Set::Alive, Some(*timeout))]
        }
        Clause::Count(counter) => {
            let kind = number(NFTNL_EXPR_OBJREF_IMM_TYPE, OBJECT_COUNTER as c_int);
            let name = text(NFTNL_EXPR_OBJREF_IMM_NAME, counter_name(*counter));
            vec![Expression(c"objref", vec![kind, name])]
        }
        Clause::Queue { numbers, bypass } => vec![queue(numbers, *bypass, queueing)],
        Clause::SendReset => reject(libc::NFT_REJECT_TCP_RST, 0),
        Clause::SendProhibited => {
            reject(libc::NFT_REJECT_ICMPX_UNREACH, libc::NFT_REJECT_ICMPX_ADMIN_PROHIBITED)
        }
        Clause::Jump(chain) => verdict(libc::NFT_JUMP, Some(chain)),
        Clause::Goto(chain) => verdict(libc::NFT_GOTO, Some(chain)),
        Clause::Return => verdict(libc::NFT_RETURN, None),
        Clause::Accept => verdict(libc::NF_ACCEPT, None),
        Clause::Drop => verdict(libc::NF_DROP, None),
    }
}

pub fn set_name(set: Set) -> &'static str {
    match set {
        Set::Exempt(V4) => "exempt4",
        Set::Exempt(V6) => "exempt6",
        Set::Blocked(V4) => "blocked4",
        Set::Blocked(V6) => "blocked6",
        Set::Cleared(V4, Parity::Even) => "cleared4_even",
        Set::Cleared(V4, Parity::Odd) => "cleared4_odd",
        Set::Cleared(V6, Parity::Even) => "cleared6_even",
        Set::Cleared(V6, Parity::Odd) => "cleared6_odd",
        Set::Opening(V4) => "opening4",
        Set::Opening(V6) => "opening6",
        Set::Alive => "alive",
    }
}

pub fn counter_name(counter: Counter) -> &'static str {
    match counter {
        Counter::Blocked => "blocked",
        Counter::Bypassed => "bypassed",
        Counter::Heartbeats => "heartbeats",
        Counter::Frames(Encapsulation::Vlan) => "vlan_frames",
        Counter::Frames(Encapsulation::Pppoe) => "pppoe_frames",
        Counter::Frames(Encapsulation::Qinq) => "qinq_frames",
    }
}

pub fn family_number(family: Family) -> u8 {
    match family {
        V4 => libc::NFPROTO_IPV4 as u8,
        V6 => libc::NFPROTO_IPV6 as u8,
    }
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

fn queue(numbers: &RangeInclusive<u16>, bypass: bool, queueing: Queueing) -> Expression {
    let [first, total, flags] =
        [*numbers.start(), numbers.len() as u16, bypass.into()].map(|n| n.to_ne_bytes().to_vec());
    match queueing {
        Queueing::Native => Expression(
            c"queue",
            vec![
                (NFTNL_EXPR_QUEUE_NUM, first),
                (NFTNL_EXPR_QUEUE_TOTAL, total),
                (NFTNL_EXPR_QUEUE_FLAGS, flags),
            ],
        ),
        Queueing::Xtables => Expression(
            c"target",
            vec![
                text(NFTNL_EXPR_TG_NAME, "NFQUEUE"),
                number(NFTNL_EXPR_TG_REV, 3),
                // `struct xt_NFQ_info_v3`, padded to eight bytes.
                (NFTNL_EXPR_TG_INFO, [first, total, flags, vec![0; 2]].concat()),
            ],
        ),
    }
}

fn load(key: Key) -> Vec<Expression> {
    match key {
        Key::Address(side, family) => vec![address(side, family, REGISTER)],
        Key::Flow(family) => {
            // Here registers are counted in words of four bytes, and a port takes a whole one.
            let words = address_length(family) / 4;
            let register = |offset| libc::NFT_REG32_00 + offset;
            vec![
                address(Side::Source, family, register(0)),
                address(Side::Destination, family, register(words)),
                port(Side::Source, register(2 * words)),
                port(Side::Destination, register(2 * words + 1)),
            ]
        }
    }
}

fn address(side: Side, family: Family, register: c_int) -> Expression {
    let offset = if family == V4 { pick(side, 12, 16) } else { pick(side, 8, 24) };
    payload(libc::NFT_PAYLOAD_NETWORK_HEADER, offset, address_length(family), register)
}

fn address_length(family: Family) -> c_int {
    if family == V4 { 4 } else { 16 }
}

fn port(side: Side, register: c_int) -> Expression {
    payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, pick(side, 0, 2), 2, register)
}

fn constant(value: &[u8]) -> Expression {
    let attributes =
        vec![number(NFTNL_EXPR_IMM_DREG, REGISTER), (NFTNL_EXPR_IMM_DATA, value.into())];
    Expression(c"immediate", attributes)
}

/// Adds the register to a set from the packet path, which takes no transaction.
fn insert(set: Set, timeout: Option<Duration>) -> Expression {
    let operation =
        if timeout.is_some() { libc::NFT_DYNSET_OP_UPDATE } else { libc::NFT_DYNSET_OP_ADD };
    let mut attributes = vec![
        number(NFTNL_EXPR_DYNSET_SREG_KEY, REGISTER),
        number(NFTNL_EXPR_DYNSET_OP, operation),
        text(NFTNL_EXPR_DYNSET_SET_NAME, set_name(set)),
    ];
    let millis = timeout.map(|timeout| (timeout.as_millis() as u64).to_ne_bytes());
    attributes.extend(millis.map(|millis| (NFTNL_EXPR_DYNSET_TIMEOUT, millis.into())));
    Expression(c"dynset", attributes)
}

fn meta(key: c_int) -> Expression {
    let attributes = vec![number(NFTNL_EXPR_META_KEY, key), number(NFTNL_EXPR_META_DREG, REGISTER)];
    Expression(c"meta", attributes)
}

fn flow(key: c_int) -> Expression {
    Expression(c"ct", vec![number(NFTNL_EXPR_CT_KEY, key), number(NFTNL_EXPR_CT_DREG, REGISTER)])
}

fn payload(base: c_int, offset: c_int, length: c_int, register: c_int) -> Expression {
    let attributes = vec![
        number(NFTNL_EXPR_PAYLOAD_BASE, base),
        number(NFTNL_EXPR_PAYLOAD_OFFSET, offset),
        number(NFTNL_EXPR_PAYLOAD_LEN, length),
        number(NFTNL_EXPR_PAYLOAD_DREG, register),
    ];
    Expression(c"payload", attributes)
}

fn equals(load: Expression, value: &[u8]) -> Vec<Expression> {
    vec![load, compare(libc::NFT_CMP_EQ, value)]
}

fn masked(load: Expression, mask: u32, operator: c_int, value: u32) -> Vec<Expression> {
    vec![load, bitwise(&mask.to_ne_bytes(), &[0; 4]), compare(operator, &value.to_ne_bytes())]
}

fn compare(operator: c_int, value: &[u8]) -> Expression {
    let attributes = vec![
        number(NFTNL_EXPR_CMP_SREG, REGISTER),
        number(NFTNL_EXPR_CMP_OP, operator),
        (NFTNL_EXPR_CMP_DATA, value.to_vec()),
    ];
    Expression(c"cmp", attributes)
}

fn bitwise(and: &[u8], xor: &[u8]) -> Expression {
    let attributes = vec![
        number(NFTNL_EXPR_BITWISE_SREG, REGISTER),
        number(NFTNL_EXPR_BITWISE_DREG, REGISTER),
        number(NFTNL_EXPR_BITWISE_LEN, and.len() as c_int),
        (NFTNL_EXPR_BITWISE_MASK, and.to_vec()),
        (NFTNL_EXPR_BITWISE_XOR, xor.to_vec()),
    ];
    Expression(c"bitwise", attributes)
}

fn lookup(set: Set, flags: c_int) -> Expression {
    let attributes = vec![
        number(NFTNL_EXPR_LOOKUP_SREG, REGISTER),
        text(NFTNL_EXPR_LOOKUP_SET, set_name(set)),
        number(NFTNL_EXPR_LOOKUP_FLAGS, flags),
    ];
    Expression(c"lookup", attributes)
}

fn reject(kind: c_int, code: c_int) -> Vec<Expression> {
    let code = (NFTNL_EXPR_REJECT_CODE, vec![code as u8]);
    vec![Expression(c"reject", vec![number(NFTNL_EXPR_REJECT_TYPE, kind), code])]
}

fn verdict(code: c_int, chain: Option<&str>) -> Vec<Expression> {
    let mut attributes = vec![
        number(NFTNL_EXPR_IMM_DREG, libc::NFT_REG_VERDICT),
        number(NFTNL_EXPR_IMM_VERDICT, code),
    ];
    attributes.extend(chain.map(|chain| text(NFTNL_EXPR_IMM_CHAIN, chain)));
    vec![Expression(c"immediate", attributes)]
}

fn pick(side: Side, source: c_int, destination: c_int) -> c_int {
    if side == Side::Source { source } else { destination }
}

fn number(attribute: u32, value: c_int) -> (u32, Vec<u8>) {
    (attribute, value.to_ne_bytes().to_vec())
}

fn text(attribute: u32, value: &str) -> (u32, Vec<u8>) {
    (attribute, [value.as_bytes(), &[0]].concat())
}
