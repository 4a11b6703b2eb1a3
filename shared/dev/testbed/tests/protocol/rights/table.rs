//! Who may do what. A new kind of request, update, order or motion does not compile without a row.

use std::sync::Arc;

use blindwall_filter::{Family, Pseudonym, Question};
use blindwall_mpc::{Csprng, Gf251, Party, PartySet};
use blindwall_protocol::budget::Budget;
use blindwall_protocol::deal::DealId;
use blindwall_protocol::identity::{Identity, Name};
use blindwall_protocol::message::{Lookup, Request, Stage, Write};
use blindwall_protocol::motion::Change;
use blindwall_protocol::update::{Command, Order, TimerId, Update};
use blindwall_protocol::{Format, VaultName};

use super::Who::{self, *};
use super::{HOLDERS, SPARE_GATEWAY};
use crate::actor::{Actor, CAPACITY, create};

/// Something to try on the vault.
pub enum Ask {
    Request(Request),
    /// Proposed as it is, whoever signed it.
    Update(Update),
    /// These two are signed by the caller.
    Order(Command),
    Motion(Change),
}

pub struct Row {
    pub name: &'static str,
    pub allowed: &'static [Who],
    /// Makes one that is valid now, with the help of the admin that owns the vault.
    pub sample: fn(&Actor) -> Ask,
}

macro_rules! table {
    ($owner:ident; $($kind:ident($pattern:pat) => $allowed:expr, $sample:expr;)*) => {
        pub fn rows() -> Vec<Row> {
            fn row_of(ask: &Ask) -> &'static str {
                match ask { $(Ask::$kind($pattern) => stringify!($pattern),)* }
            }
            vec![$(Row {
                name: stringify!($pattern),
                allowed: $allowed,
                sample: |#[allow(unused_variables)] $owner| {
                    let ask = Ask::$kind($sample);
                    assert_eq!(row_of(&ask), stringify!($pattern), "the sample is of another row");
                    ask
                },
            }),*]
        }
    };
}

const NOBODY: &[Who] = &[];
const OWNERS: &[Who] = &[OwningAdmin, OwningContributor];
const ADMINS: &[Who] = &[OwningAdmin, OtherAdmin];
const OWNING_ROLES: &[Who] = &[OwningAdmin, OtherAdmin, OwningContributor, OtherContributor];
const KEY_HOLDERS: &[Who] = &[OwningAdmin, OwningContributor, GatewayWithKey];

table! { owner;
    Request(Request::Lookup(_)) => KEY_HOLDERS, lookup(owner);
    Request(Request::Read { .. }) => OWNERS, Request::Read { version: owner.head().version, pages: vec![0] };
    Request(Request::Stage(Stage::Begin { .. })) => OWNERS, begin(owner);
    Request(Request::Stage(Stage::Write(_))) => OWNERS, Request::Stage(Stage::Write(vec![Write { offset: 0, elements: vec![Gf251::ONE].into() }]));
    Request(Request::Stage(Stage::Undoings(_))) => OWNERS, Request::Stage(Stage::Undoings(vec![Default::default()]));
    Request(Request::Stage(Stage::Persist { .. })) => OWNERS, Request::Stage(Stage::Persist { version: owner.head().version, timers: Vec::new() });
    Request(Request::Census) => ADMINS, Request::Census;
    Request(Request::Turn) => OWNERS, Request::Turn;
    Request(Request::History) => OWNING_ROLES, Request::History;
    Request(Request::Propose(_)) => NOBODY, order_for_main(owner);

    Update(Update::Order { .. }) => OWNERS, owner.sign(Command::Patch(owner.patch(|_, _| {})));
    Update(Update::Motion { .. }) => ADMINS, signed_motion(owner);
    Update(Update::Lapse { .. }) => NOBODY, Update::Lapse { format: Format::Second, vault: owner.client.vault(), through: TimerId::default() };

    Order(Command::Patch(_)) => OWNERS, Command::Patch(owner.patch(|_, _| {}));
    Order(Command::Pause(_)) => OWNERS, Command::Pause(NEXT_DEAL);
    Order(Command::Deal { .. }) => OWNERS, deal(owner);
    Order(Command::Grant(_)) => OWNERS, grant(owner);

    Motion(Change::Enroll(_)) => ADMINS, enroll(owner);
    Motion(Change::Revoke(_)) => ADMINS, Change::Revoke(vec![owner.roster().members.last().unwrap().member.name]);
    Motion(Change::Budget(..)) => ADMINS, Change::Budget(SPARE_GATEWAY.parse().unwrap(), Budget::DEFAULT);
    Motion(Change::Create { .. }) => ADMINS, create(&format!("new-{}", owner.roster().version), &["admin-1"]);
    Motion(Change::Delete(_)) => ADMINS, Change::Delete(owner.roster().vaults.last().unwrap().name);
    Motion(Change::Limit(..)) => ADMINS, Change::Limit(owner.client.vault(), CAPACITY);
    Motion(Change::Suspend(_)) => ADMINS, Change::Suspend(owner.client.vault());
    Motion(Change::Resume(_)) => ADMINS, Change::Resume(owner.client.vault());
    Motion(Change::Approvals(_)) => ADMINS, Change::Approvals(1);
    Motion(Change::Move(..)) => ADMINS, Change::Move(Name::server(LAST), owner.client.node().address(LAST));
    Motion(Change::Replace { .. }) => ADMINS, Change::Replace { server: Identity::generate(&mut Csprng::from_os()).member(Name::server(LAST)), address: None };
}

const LAST: Party = Party::new(4).unwrap();
const NEXT_DEAL: DealId = DealId([1; 16]);

fn lookup(owner: &Actor) -> Request {
    let probes = owner.client.node().cluster.choices().lengths.of(Family::V4).len();
    let pseudonyms = vec![Pseudonym(1); probes];
    Request::Lookup(Lookup {
        stream: rand::random(),
        version: owner.head().version,
        format: Format::Second,
        question: Question { families: vec![Family::V4], pseudonyms, overruling: false },
        committee: PartySet::all(4),
        material: Vec::new(),
        mask: vec![Gf251::ZERO; probes].into(),
        signed: false,
    })
}

pub fn begin(owner: &Actor) -> Request {
    Request::Stage(Stage::Begin { deal: DealId(rand::random()), layout: owner.head().deal.layout })
}

/// A valid order, sent as a request about another vault than its own.
fn order_for_main(owner: &Actor) -> Request {
    let update = owner.in_vault("main").sign(Command::Pause(NEXT_DEAL));
    assert!(matches!(update, Update::Order { order: Order { vault: VaultName::MAIN, .. }, .. }));
    Request::Propose(Arc::new(update))
}

fn signed_motion(owner: &Actor) -> Update {
    owner.motion_by(owner.client.node(), Change::Resume(owner.client.vault()))
}

fn deal(owner: &Actor) -> Command {
    owner.staged(owner.dealing_to(&HOLDERS, Gf251::ZERO))
}

fn grant(owner: &Actor) -> Command {
    let view = owner.client.view().unwrap();
    let head = view.head();
    let holder =
        view.keys().unwrap().seal_to(head.vault, head.deal.id, owner.member(SPARE_GATEWAY));
    Command::Grant(vec![holder.unwrap()])
}

fn enroll(owner: &Actor) -> Change {
    let name = format!("contributor-{}", 100 + owner.roster().version.0).parse().unwrap();
    Change::Enroll(vec![Identity::generate(&mut Csprng::from_os()).member(name)])
}
