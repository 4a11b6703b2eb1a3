//! Orders and lapses, in both formats.

use std::time::Duration;

use blindwall_filter::Place;
use blindwall_protocol::deal::DealId;
use blindwall_protocol::flaw::Flaw;
use blindwall_protocol::head::Touched;
use blindwall_protocol::update::{Command, MAX_TIMERS, Order, PAUSE, TimerId, Update};
use blindwall_protocol::{Digest, Format, VaultName, encode};

use super::assert_refused;
use crate::state::Invalid;
use crate::state::policy::is_timely;
use crate::state::samples::{Sample, deal, dealing, holders, identity, patch, timer};

const FORMATS: [Format; 2] = [Format::First, Format::Second];

#[test]
fn only_an_owner_in_this_cluster_can_order() {
    for start in FORMATS.map(Sample::new) {
        let genuine = start.order("admin-1", "main", patch(vec![]));
        assert_eq!(start.after(&genuine).unwrap().state.main().head.version.0, 2);

        let Update::Order { signer, order, signature } = genuine else { unreachable!() };
        let head = &start.state.main().head;
        let forgeries = [
            start.order("gateway-1", "main", patch(vec![])),
            start.order("server-1", "main", patch(vec![])),
            start.order("admin-3", "main", patch(vec![])),
            order.clone().sign(start.cluster.id(), head, signer, &identity("server-1")),
            order.clone().sign(&Digest([8; 32]), head, signer, &identity("admin-1")),
            Update::Order {
                signer,
                order: Order { command: patch(vec![timer(5)]), ..order },
                signature,
            },
        ];
        forgeries
            .iter()
            .for_each(|forgery| assert_refused(start.after(forgery), Invalid::Unsigned));
    }
}

#[test]
fn no_order_applies_twice() {
    for format in FORMATS {
        let start = Sample::new(format);
        for command in
            [patch(vec![]), Command::Pause(DealId([2; 16])), dealing(deal(format, 2, &["admin-1"]))]
        {
            let update = start.order("admin-1", "main", command);
            let once = start.after(&update).unwrap();
            let later = once.ordered("admin-1", "main", patch(vec![])).unwrap();
            for sample in [once, later] {
                assert_refused(sample.after(&update), Invalid::WrongBase);
            }
        }
    }
}

#[test]
fn an_owner_that_a_deal_left_out_cannot_order_and_the_last_cannot_be_left_out() {
    for format in FORMATS {
        let keep = |holders| {
            Sample::new(format).ordered("admin-1", "main", dealing(deal(format, 2, holders)))
        };
        assert_refused(
            keep(&["admin-1"]).unwrap().ordered("admin-2", "main", patch(vec![])),
            Invalid::Unsigned,
        );
        assert_refused(keep(&["gateway-1"]), Flaw::NoOwner);
        assert_refused(keep(&["admin-1", "server-1"]), Flaw::WrongRole);
        assert_refused(keep(&["admin-1", "admin-1"]), Flaw::Taken);
    }
}

#[test]
fn timed_rules_lapse_once_in_order_and_never_early() {
    for format in FORMATS {
        let timers = vec![timer(200), timer(100), timer(300)];
        let sample = Sample::new(format).ordered("admin-1", "main", patch(timers)).unwrap();
        let main = sample.state.main();
        assert_eq!(main.due(99), None);
        let lapse = main.due(250).unwrap();
        assert!(!is_timely(&lapse, &main.head, 199, Duration::ZERO));
        assert!(is_timely(&lapse, &main.head, 200, Duration::ZERO));

        // An early deadline on a later timer's tag names no timer.
        let through = TimerId { deadline: 50, tag: 1 };
        assert_refused(
            sample.after(&Update::Lapse { format, vault: VaultName::MAIN, through }),
            Flaw::NoSuchTimer,
        );

        let sample = sample.after(&lapse).unwrap();
        assert_eq!(
            sample.state.main().head.touched,
            Touched::new(format, [Place(100), Place(200)])
        );
        assert_eq!(sample.state.main().timers[..], [timer(300)]);
        assert_refused(sample.after(&lapse), Flaw::NoSuchTimer);
        assert_refused(sample.ordered("admin-1", "main", patch(vec![timer(150)])), Flaw::BadTimer);
    }
}

#[test]
fn a_pause_outlasts_patches_admits_only_its_deal_and_ends() {
    for format in FORMATS {
        let start = Sample::new(format);
        let pause = start.order("admin-1", "main", Command::Pause(DealId([2; 16])));
        let paused =
            start.ordered("admin-2", "main", patch(vec![])).unwrap().after(&pause).unwrap();
        let head = &paused.state.main().head;
        let deal = |id| paused.order("admin-1", "main", dealing(deal(format, id, &["admin-1"])));
        assert!(is_timely(&deal(2), head, 0, Duration::ZERO));
        for other in [deal(3), paused.order("admin-2", "main", patch(vec![]))] {
            assert!(!is_timely(&other, head, 0, PAUSE / 2));
            assert!(is_timely(&other, head, 0, PAUSE));
        }
    }
}

#[test]
fn pending_timers_are_limited() {
    let start = Sample::new(Format::Second);
    let timers =
        |count| start.ordered("admin-1", "main", patch((1..=count as u64).map(timer).collect()));
    assert!(timers(MAX_TIMERS).is_ok());
    assert_refused(timers(MAX_TIMERS + 1), Flaw::TooManyTimers);
}

#[test]
fn an_order_follows_only_the_very_state_that_it_was_built_on() {
    let dealing = |id| dealing(deal(Format::Second, id, &["admin-1"]));
    let [ours, other] = [2, 3]
        .map(|id| Sample::new(Format::Second).ordered("admin-1", "main", dealing(id)).unwrap());
    let grant = Command::Grant(holders(&["gateway-1"]));
    for command in [patch(vec![]), dealing(4), Command::Pause(DealId([4; 16])), grant] {
        let update = ours.order("admin-1", "main", command);
        assert!(ours.after(&update).is_ok());
        assert_refused(other.after(&update), Invalid::Unsigned);
    }
}

#[test]
fn a_deal_of_format_2_upgrades_and_nothing_goes_back() {
    let old = Sample::new(Format::First);
    let old_deal = dealing(deal(Format::First, 3, &["admin-1"]));
    assert_refused(
        old.ordered("admin-1", "main", Command::Grant(holders(&["gateway-2"]))),
        Flaw::WrongFormat,
    );

    let new = old
        .ordered("admin-1", "main", dealing(deal(Format::Second, 2, &["admin-1", "gateway-1"])))
        .unwrap();
    let roster = new.state.roster();
    assert_eq!((roster.format, roster.members.len()), (Format::Second, 2));
    assert!(roster.version > old.state.roster().version);
    assert_refused(new.ordered("admin-1", "main", old_deal), Flaw::WrongFormat);

    let Update::Order { signer, order, .. } = new.order("admin-1", "main", patch(vec![])) else {
        unreachable!()
    };
    let order = Order { format: Format::First, roster: Default::default(), ..order };
    let unbound =
        order.sign(new.cluster.id(), &new.state.main().head, signer, &identity("admin-1"));
    assert_refused(new.after(&unbound), Flaw::WrongFormat);
}

#[test]
fn a_head_of_format_2_holds_no_place() {
    let place = Place(0x1122_3344_5566_7788);
    let holds_it = |format| {
        let Command::Patch(patch) = patch(vec![]) else { unreachable!() };
        let patch = blindwall_protocol::update::Patch { entries: vec![place], ..patch };
        let sample = Sample::new(format).ordered("admin-1", "main", Command::Patch(patch)).unwrap();
        assert_eq!(sample.state.main().head.touched.tokens(), [place.token()]);
        encode(&sample.state.main().head).windows(8).any(|bytes| bytes == place.0.to_le_bytes())
    };
    assert_eq!(FORMATS.map(holds_it), [true, false]);
}
