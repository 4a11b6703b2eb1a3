//! What a dishonest server or gateway might try to get past an honest voter.

use std::sync::Arc;
use std::time::Duration;

use blindwall_filter::Pseudonym;
use blindwall_protocol::head::DealId;
use blindwall_protocol::update::{
    Command, Domain, Flaw, MAX_TIMERS, Order, PAUSE, TimerId, Update,
};
use blindwall_protocol::{Digest, Version};

use super::Invalid;
use super::policy::is_timely;
use super::samples::{CLUSTER, after, deal, identity, patch, signed, start, timer};

#[test]
fn only_an_enrolled_admin_of_this_cluster_can_order() {
    let order = Order { base: Version(0), command: patch(vec![]) };
    let admin = "admin-1".parse().unwrap();
    let genuine = order.clone().sign(CLUSTER, &start().head, admin, &identity("admin-1"));
    assert_eq!(after(&start(), &genuine).unwrap().head.version.0, 1);

    let Update::Signed { signature, .. } = genuine else { unreachable!() };
    let forgeries = [
        signed("gateway-1", 0, patch(vec![])),
        signed("server-1", 0, patch(vec![])),
        signed("admin-3", 0, patch(vec![])),
        order.clone().sign(CLUSTER, &start().head, admin, &identity("server-1")),
        order.sign(
            Domain { cluster: Digest([8; 32]), ..CLUSTER },
            &start().head,
            admin,
            &identity("admin-1"),
        ),
        Update::Signed {
            admin,
            order: Order { base: Version(0), command: patch(vec![timer(5)]) },
            signature,
        },
    ];
    for forgery in forgeries {
        assert_eq!(after(&start(), &forgery).unwrap_err(), Invalid::Unsigned);
    }
}

#[test]
fn no_order_applies_twice() {
    let redeal = Command::Deal { deal: Arc::new(deal(2, &["admin-1"])), timers: vec![] };
    for command in [patch(vec![]), Command::Pause(DealId([2; 16])), redeal] {
        let update = signed("admin-1", 0, command);
        let once = after(&start(), &update).unwrap();
        let later = after(&once, &signed("admin-1", 1, patch(vec![]))).unwrap();
        for state in [once, later] {
            assert_eq!(after(&state, &update).unwrap_err(), Invalid::WrongBase);
        }
    }
}

#[test]
fn a_revoked_admin_cannot_order_and_the_last_cannot_be_revoked() {
    let revoke = |roster| {
        signed("admin-1", 0, Command::Deal { deal: Arc::new(deal(2, roster)), timers: vec![] })
    };
    let state = after(&start(), &revoke(&["admin-1"])).unwrap();
    assert_eq!(after(&state, &signed("admin-2", 1, patch(vec![]))).unwrap_err(), Invalid::Unsigned);
    assert_eq!(
        after(&start(), &revoke(&["gateway-1"])).unwrap_err(),
        Invalid::Malformed(Flaw::NoAdmin)
    );
}

#[test]
fn timed_rules_lapse_once_in_order_and_never_early() {
    let state =
        after(&start(), &signed("admin-1", 0, patch(vec![timer(200), timer(100), timer(300)])))
            .unwrap();
    assert_eq!(state.due(99), None);
    let lapse = state.due(250).unwrap();
    assert!(!is_timely(&lapse, &state.head, 199, Duration::ZERO));
    assert!(is_timely(&lapse, &state.head, 200, Duration::ZERO));

    // An early deadline on a later timer's tag names no timer.
    let forged = Update::Lapse { through: TimerId { deadline: 50, tag: 1 } };
    assert_eq!(after(&state, &forged).unwrap_err(), Invalid::Malformed(Flaw::NoSuchTimer));

    let state = after(&state, &lapse).unwrap();
    assert_eq!(
        (&state.head.touched[..], &state.timers[..]),
        (&[Pseudonym(100), Pseudonym(200)][..], &[timer(300)][..])
    );
    assert_eq!(after(&state, &lapse).unwrap_err(), Invalid::Malformed(Flaw::NoSuchTimer));
    assert_eq!(
        after(&state, &signed("admin-1", 2, patch(vec![timer(150)]))).unwrap_err(),
        Invalid::Malformed(Flaw::BadTimer)
    );
}

#[test]
fn a_pause_outlasts_patches_admits_only_its_deal_and_ends() {
    let moved = after(&start(), &signed("admin-2", 0, patch(vec![]))).unwrap();
    let paused = after(&moved, &signed("admin-1", 0, Command::Pause(DealId([2; 16])))).unwrap();
    let dealing = |id| {
        signed(
            "admin-1",
            2,
            Command::Deal { deal: Arc::new(deal(id, &["admin-1"])), timers: vec![] },
        )
    };
    assert!(is_timely(&dealing(2), &paused.head, 0, Duration::ZERO));
    for other in [dealing(3), signed("admin-2", 2, patch(vec![]))] {
        assert!(!is_timely(&other, &paused.head, 0, PAUSE / 2));
        assert!(is_timely(&other, &paused.head, 0, PAUSE));
    }
}

#[test]
fn pending_timers_are_limited() {
    let timers = |count| signed("admin-1", 0, patch((1..=count as u64).map(timer).collect()));
    assert!(after(&start(), &timers(MAX_TIMERS)).is_ok());
    assert_eq!(
        after(&start(), &timers(MAX_TIMERS + 1)).unwrap_err(),
        Invalid::Malformed(Flaw::TooManyTimers)
    );
}

#[test]
fn an_order_follows_only_the_very_state_that_it_was_built_on() {
    let domain = Domain { binds_state: true, ..CLUSTER };
    let dealing = |id| Command::Deal { deal: Arc::new(deal(id, &["admin-1"])), timers: vec![] };
    let [ours, other] =
        [2, 3].map(|id| after(&start(), &signed("admin-1", 0, dealing(id))).unwrap());
    for command in [patch(vec![]), dealing(4), Command::Pause(DealId([4; 16]))] {
        let order = Order { base: Version(1), command };
        let update =
            order.sign(domain, &ours.head, "admin-1".parse().unwrap(), &identity("admin-1"));
        assert!(ours.next(domain, &update, update.digest()).is_ok());
        assert_eq!(other.next(domain, &update, update.digest()).unwrap_err(), Invalid::Unsigned);
    }
}
