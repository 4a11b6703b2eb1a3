//! What a context makes of a channel that repeats, reorders, garbles and stalls.

use std::collections::VecDeque;
use std::pin::pin;
use std::task::{self, Poll, Waker};

use blindwall_mpc::SchemeKind;
use blindwall_mpc::{BoxFuture, Channel, Context, Gf251, Message, PartySet, ProtocolError};

use crate::support::*;

/// Delivers a fixed list of messages, and then stays open and silent.
struct Script(VecDeque<Message>);

impl Channel for Script {
    fn send(&mut self, to: PartySet, _step: u16, _payload: &[u8]) {
        assert_eq!(to, set(&[2, 3, 4]));
    }

    fn receive(&mut self) -> BoxFuture<'_, Option<Message>> {
        let next = |_: &mut task::Context<'_>| {
            self.0.pop_front().map_or(Poll::Pending, |message| Poll::Ready(Some(message)))
        };
        Box::pin(std::future::poll_fn(next))
    }
}

/// What became of party 1's openings, `None` being one that still waits.
#[derive(Debug, PartialEq)]
struct Seen {
    opened: Vec<Option<Result<u8, ProtocolError>>>,
    liars: PartySet,
    all_heard: bool,
}

/// Party 1 of 4 opens `10 + x` so many times, then checks late messages for as long as there are any.
fn open(times: usize, script: &[(u8, u16, &[u8])]) -> Seen {
    let message = |&(from, step, payload): &(u8, u16, &[u8])| Message {
        from: party(from),
        step,
        payload: payload.to_vec(),
    };
    let mut channel = Script(script.iter().map(message).collect());
    let mut ctx = Context::new(party(1), 4, &mut channel, rng(1));
    let shamir = cluster(SchemeKind::Shamir, 4, 2);
    let opened = (0..times)
        .map(|_| poll_once(shamir.open(&mut ctx, &[Gf251::new(11)])))
        .map(|outcome| outcome.map(|outcome| outcome.map(|values| values[0].value())))
        .collect();
    let all_heard = poll_once(ctx.check_late()).is_some();
    Seen { opened, liars: ctx.liars(), all_heard }
}

/// Also proves that the future can move between threads.
fn poll_once<T>(future: impl Future<Output = T> + Send) -> Option<T> {
    match pin!(future).poll(&mut task::Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

fn ten(times: usize, liars: &[u8], all_heard: bool) -> Seen {
    Seen { opened: vec![Some(Ok(10)); times], liars: set(liars), all_heard }
}

#[test]
fn the_slowest_party_is_neither_awaited_nor_blamed() {
    assert_eq!(open(1, &[(4, 1, &[14]), (2, 1, &[12])]), ten(1, &[], false));
}

#[test]
fn the_first_of_repeated_messages_counts() {
    let script: &[(u8, u16, &[u8])] =
        &[(2, 1, &[12]), (2, 1, &[99]), (3, 1, &[13]), (3, 1, &[99]), (4, 1, &[14])];
    assert_eq!(open(1, script), ten(1, &[], true));
    assert_eq!(open(1, &[(2, 1, &[12]), (2, 1, &[12])]).opened, [None]);
}

#[test]
fn strangers_and_steps_far_away_are_ignored() {
    let noise: &[(u8, u16, &[u8])] = &[(1, 1, &[9]), (5, 1, &[15]), (3, 0, &[9]), (3, 9000, &[9])];
    assert_eq!(open(1, &[noise, &[(2, 1, &[12])]].concat()).opened, [None]);
    assert_eq!(open(1, &[noise, &[(2, 1, &[12]), (3, 1, &[13])]].concat()), ten(1, &[], false));
}

#[test]
fn early_messages_are_kept_and_those_not_needed_are_checked() {
    let early: &[(u8, u16, &[u8])] = &[(2, 2, &[12]), (3, 2, &[13]), (4, 2, &[99])];
    assert_eq!(open(2, &[early, &[(2, 1, &[12]), (3, 1, &[13])]].concat()), ten(2, &[4], false));
}

#[test]
fn early_messages_are_kept_only_up_to_a_size() {
    let huge = vec![0; (64 << 20) + 1];
    let rest: &[(u8, u16, &[u8])] = &[(2, 1, &[12]), (3, 1, &[13]), (2, 2, &[12]), (3, 2, &[13])];
    assert_eq!(open(2, &[&[(4, 2, &huge[..])], rest].concat()), ten(2, &[], false));
    assert_eq!(open(2, &[&[(4, 2, &huge[..9])], rest].concat()), ten(2, &[4], false));
}

#[test]
fn a_late_lie_is_found_even_if_the_check_is_abandoned() {
    let timely: &[(u8, u16, &[u8])] = &[(2, 1, &[12]), (3, 1, &[13]), (2, 2, &[12]), (3, 2, &[13])];
    assert_eq!(open(2, &[timely, &[(4, 1, &[99])]].concat()), ten(2, &[4], false));
    assert_eq!(open(2, &[timely, &[(4, 2, &[14]), (4, 1, &[14])]].concat()), ten(2, &[], true));
}

#[test]
fn a_malformed_message_names_its_sender() {
    for payload in [&[][..], &[251], &[12, 12]] {
        assert_eq!(open(1, &[(2, 1, payload), (3, 1, &[13]), (4, 1, &[14])]), ten(1, &[2], true));
    }
}

#[test]
fn an_opening_that_cannot_succeed_ends_without_waiting() {
    let seen = open(1, &[(2, 1, &[99]), (3, 1, &[77]), (4, 1, &[14])]);
    assert_eq!((seen.opened, seen.liars), (vec![Some(Err(ProtocolError::Inconsistent))], set(&[])));
}

#[test]
fn a_party_learns_that_its_own_share_is_damaged() {
    assert_eq!(open(1, &[(2, 1, &[10]), (3, 1, &[10]), (4, 1, &[10])]), ten(1, &[1], true));
}
