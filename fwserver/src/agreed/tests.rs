//! What a dishonest server or gateway might try to get past an honest voter.

use std::sync::Arc;
use std::time::Duration;

use blindwall_filter::{Geometry, Pseudonym};
use blindwall_mpc::Csprng;
use blindwall_protocol::head::{Deal, DealId, DealKeys, Head};
use blindwall_protocol::identity::Identity;
use blindwall_protocol::layout::Layout;
use blindwall_protocol::update::{Ban, BanId, Command, HOLD, MAX_BANS, Order, Patch, Update};

use super::policy::is_timely;
use super::state::{Invalid, State};

const CLUSTER: [u8; 32] = [7; 32];

fn identity(name: &str) -> Identity {
    Identity::generate(&mut Csprng::from_seed(blake3::hash(name.as_bytes()).into()))
}

fn deal(id: u8, roster: &[&str]) -> Deal {
    let (id, keys) = (DealId([id; 16]), DealKeys::generate(&mut Csprng::from_seed([id; 32])));
    let roster = roster
        .iter()
        .map(|name| keys.enroll(id, identity(name).member(name.parse().unwrap())).unwrap());
    let layout = Layout {
        capacity: 256,
        geometry: Geometry::new(256, 1e-3, 1).unwrap(),
        allow_pages: 1,
        buckets: 1,
    };
    Deal { id, layout, roster: roster.collect() }
}

fn start() -> State {
    State {
        head: Head::genesis(deal(1, &["admin-1", "admin-2", "gateway-1"])),
        bans: Arc::default(),
    }
}

fn ban(deadline: u64) -> Arc<Ban> {
    Arc::new(Ban { id: BanId { deadline, tag: 1 }, entries: vec![Pseudonym(deadline)] })
}

fn patch(bans: Vec<Arc<Ban>>) -> Command {
    Command::Patch(Patch {
        entries: vec![Pseudonym(1)],
        pages: vec![0],
        bans,
        cancelled: vec![],
        shares: vec![],
    })
}

fn signed(by: &str, base: u64, command: Command) -> Update {
    Order { base, command }.sign(&CLUSTER, by.parse().unwrap(), &identity(by))
}

fn after(state: &State, update: &Update) -> Result<State, Invalid> {
    state.next(&CLUSTER, update, update.digest())
}

#[test]
fn only_an_enrolled_admin_of_this_cluster_can_order() {
    let order = Order { base: 0, command: patch(vec![]) };
    let admin = "admin-1".parse().unwrap();
    let genuine = order.clone().sign(&CLUSTER, admin, &identity("admin-1"));
    assert_eq!(after(&start(), &genuine).unwrap().head.version, 1);

    let Update::Signed { signature, .. } = genuine else { unreachable!() };
    let forgeries = [
        signed("gateway-1", 0, patch(vec![])),
        signed("server-1", 0, patch(vec![])),
        signed("admin-3", 0, patch(vec![])),
        order.clone().sign(&CLUSTER, admin, &identity("server-1")),
        order.sign(&[8; 32], admin, &identity("admin-1")),
        Update::Signed { admin, order: Order { base: 0, command: patch(vec![ban(5)]) }, signature },
    ];
    for forgery in forgeries {
        assert_eq!(after(&start(), &forgery).unwrap_err(), Invalid::Unsigned);
    }
}

#[test]
fn no_order_applies_twice() {
    let redeal = Command::Deal { deal: Arc::new(deal(2, &["admin-1"])), bans: vec![] };
    for command in [patch(vec![]), Command::Hold(DealId([2; 16])), redeal] {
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
        signed("admin-1", 0, Command::Deal { deal: Arc::new(deal(2, roster)), bans: vec![] })
    };
    let state = after(&start(), &revoke(&["admin-1"])).unwrap();
    assert_eq!(after(&state, &signed("admin-2", 1, patch(vec![]))).unwrap_err(), Invalid::Unsigned);
    assert_eq!(after(&start(), &revoke(&["gateway-1"])).unwrap_err(), Invalid::Malformed);
}

#[test]
fn bans_lapse_once_in_order_and_never_early() {
    let state =
        after(&start(), &signed("admin-1", 0, patch(vec![ban(200), ban(100), ban(300)]))).unwrap();
    assert_eq!(state.due(99), None);
    let lapse = state.due(250).unwrap();
    assert!(!is_timely(&lapse, &state.head, 199, Duration::ZERO));
    assert!(is_timely(&lapse, &state.head, 200, Duration::ZERO));

    // An early deadline on a later ban's tag names no ban.
    let forged = Update::Lapse { through: BanId { deadline: 50, tag: 1 } };
    assert_eq!(after(&state, &forged).unwrap_err(), Invalid::Malformed);

    let state = after(&state, &lapse).unwrap();
    assert_eq!(
        (&state.head.touched[..], &state.bans[..]),
        (&[Pseudonym(100), Pseudonym(200)][..], &[ban(300)][..])
    );
    assert_eq!(after(&state, &lapse).unwrap_err(), Invalid::Malformed);
    assert_eq!(
        after(&state, &signed("admin-1", 2, patch(vec![ban(150)]))).unwrap_err(),
        Invalid::Malformed
    );
}

#[test]
fn a_hold_outlasts_patches_admits_only_its_deal_and_ends() {
    let moved = after(&start(), &signed("admin-2", 0, patch(vec![]))).unwrap();
    let held = after(&moved, &signed("admin-1", 0, Command::Hold(DealId([2; 16])))).unwrap();
    let dealing = |id| {
        signed("admin-1", 2, Command::Deal { deal: Arc::new(deal(id, &["admin-1"])), bans: vec![] })
    };
    assert!(is_timely(&dealing(2), &held.head, 0, Duration::ZERO));
    for other in [dealing(3), signed("admin-2", 2, patch(vec![]))] {
        assert!(!is_timely(&other, &held.head, 0, HOLD / 2));
        assert!(is_timely(&other, &held.head, 0, HOLD));
    }
}

#[test]
fn pending_bans_are_limited() {
    let bans = |count| signed("admin-1", 0, patch((1..=count as u64).map(ban).collect()));
    assert!(after(&start(), &bans(MAX_BANS)).is_ok());
    assert_eq!(after(&start(), &bans(MAX_BANS + 1)).unwrap_err(), Invalid::Malformed);
}
