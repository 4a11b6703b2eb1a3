//! Translates the clauses of a rule into nftables expressions.

use std::ffi::CStr;
use std::ops::RangeInclusive;

use blindwall_filter::Family;
use libc::c_int;
use nftnl::nftnl_sys::*;

use crate::marks::Side;
use crate::ruleset::{Clause, Counter, Mark, Set};

// From linux/netfilter/nf_conntrack_common.h and nf_tables.h.
const STATE_ESTABLISHED: u32 = 1 << 1;
const STATE_RELATED: u32 = 1 << 2;
const STATUS_EXPECTED: u32 = 1 << 0;
const STATUS_CONFIRMED: u32 = 1 << 3;
pub const OBJECT_COUNTER: u32 = 1;

/// Every clause loads into, and works on, one register.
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
    let network = |offset, length| payload(libc::NFT_PAYLOAD_NETWORK_HEADER, offset, length);
    let transport = |offset, length| payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset, length);
    let state = |bit| masked(flow(libc::NFT_CT_STATE), bit, libc::NFT_CMP_NEQ, 0);
    match clause {
        Clause::Interface(side, name) => {
            let key = pick(*side, libc::NFT_META_IIFNAME, libc::NFT_META_OIFNAME);
            let mut name = name.as_bytes().to_vec();
            name.resize(libc::IFNAMSIZ, 0);
            equals(meta(key), &name)
        }
        Clause::User(user) => equals(meta(libc::NFT_META_SKUID), &user.to_ne_bytes()),
        Clause::Family(family) => equals(meta(libc::NFT_META_NFPROTO), &[family_number(*family)]),
        Clause::Protocol(protocol) => equals(meta(libc::NFT_META_L4PROTO), &[*protocol]),
        Clause::Port(side, port) => equals(transport(pick(*side, 0, 2), 2), &port.to_be_bytes()),
        Clause::IcmpType(types) => vec![
            transport(0, 1),
            compare(libc::NFT_CMP_GTE, &[*types.start()]),
            compare(libc::NFT_CMP_LTE, &[*types.end()]),
        ],
        Clause::OnLink => equals(network(7, 1), &[255]),
        Clause::TcpReset => {
            vec![transport(13, 1), bitwise(&[4], &[0]), compare(libc::NFT_CMP_NEQ, &[0])]
        }
        Clause::Member(side, set) => {
            let address = match set {
                Set::Exempt(Family::V4) | Set::Blocked(Family::V4) => {
                    network(pick(*side, 12, 16), 4)
                }
                _ => network(pick(*side, 8, 24), 16),
            };
            vec![address, lookup(*set, 0)]
        }
        Clause::Hung => {
            vec![meta(libc::NFT_META_NFPROTO), lookup(Set::Alive, libc::NFT_LOOKUP_F_INV)]
        }
        Clause::Reply(reply) => equals(flow(libc::NFT_CT_DIRECTION), &[u8::from(*reply)]),
        Clause::Established => state(STATE_ESTABLISHED),
        Clause::Related => state(STATE_RELATED),
        Clause::Foreseen => {
            let mask = STATUS_EXPECTED | STATUS_CONFIRMED;
            masked(flow(libc::NFT_CT_STATUS), mask, libc::NFT_CMP_EQ, STATUS_EXPECTED)
        }
        Clause::Is(mark, mask, value) => masked(load(*mark), *mask, libc::NFT_CMP_EQ, *value),
        Clause::IsNot(mark, mask, value) => masked(load(*mark), *mask, libc::NFT_CMP_NEQ, *value),
        Clause::Write(mark, mask, value) => {
            vec![load(*mark), bitwise(&(!mask).to_ne_bytes(), &value.to_ne_bytes()), store(*mark)]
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
        Set::Exempt(Family::V4) => "exempt4",
        Set::Exempt(Family::V6) => "exempt6",
        Set::Blocked(Family::V4) => "blocked4",
        Set::Blocked(Family::V6) => "blocked6",
        Set::Alive => "alive",
    }
}

pub fn counter_name(counter: Counter) -> &'static str {
    match counter {
        Counter::Blocked => "blocked",
        Counter::Bypassed => "bypassed",
    }
}

pub fn family_number(family: Family) -> u8 {
    match family {
        Family::V4 => libc::NFPROTO_IPV4 as u8,
        Family::V6 => libc::NFPROTO_IPV6 as u8,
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

fn load(mark: Mark) -> Expression {
    match mark {
        Mark::Packet => meta(libc::NFT_META_MARK),
        Mark::Flow => flow(libc::NFT_CT_MARK),
    }
}

fn store(mark: Mark) -> Expression {
    let (name, key, value, register) = match mark {
        Mark::Packet => (c"meta", NFTNL_EXPR_META_KEY, libc::NFT_META_MARK, NFTNL_EXPR_META_SREG),
        Mark::Flow => (c"ct", NFTNL_EXPR_CT_KEY, libc::NFT_CT_MARK, NFTNL_EXPR_CT_SREG),
    };
    Expression(name, vec![number(key, value), number(register, REGISTER)])
}

fn meta(key: c_int) -> Expression {
    let attributes = vec![number(NFTNL_EXPR_META_KEY, key), number(NFTNL_EXPR_META_DREG, REGISTER)];
    Expression(c"meta", attributes)
}

fn flow(key: c_int) -> Expression {
    Expression(c"ct", vec![number(NFTNL_EXPR_CT_KEY, key), number(NFTNL_EXPR_CT_DREG, REGISTER)])
}

fn payload(base: c_int, offset: c_int, length: c_int) -> Expression {
    let attributes = vec![
        number(NFTNL_EXPR_PAYLOAD_BASE, base),
        number(NFTNL_EXPR_PAYLOAD_OFFSET, offset),
        number(NFTNL_EXPR_PAYLOAD_LEN, length),
        number(NFTNL_EXPR_PAYLOAD_DREG, REGISTER),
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
