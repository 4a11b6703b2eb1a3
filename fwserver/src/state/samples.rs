//! States and updates for tests.

use std::sync::Arc;

use blindwall_filter::{Evaluation, Filter, Place};
use blindwall_mpc::{Csprng, Decoder, Party, SchemeKind};
use blindwall_protocol::certified::{Certified, Proof};
use blindwall_protocol::cluster::{Choices, Cluster, Description, FilterKind};
use blindwall_protocol::deal::{Deal, DealId, Holder};
use blindwall_protocol::identity::{Identity, Member, Name};
use blindwall_protocol::layout::Layout;
use blindwall_protocol::motion::{Change, Motion};
use blindwall_protocol::update::{Command, Order, Patch, Timer, TimerId, Update};
use blindwall_protocol::{Digest, Format, VaultName};

use super::{Chain, Decided, Invalid, State, VaultState, Work};

const FOUNDERS: [&str; 3] = ["admin-1", "admin-2", "gateway-1"];

pub fn identity(name: &str) -> Identity {
    Identity::generate(&mut Csprng::from_seed(blake3::hash(name.as_bytes()).into()))
}

pub fn member(name: &str) -> Member {
    identity(name).member(name.parse().unwrap())
}

pub fn holders(names: &[&str]) -> Vec<Holder> {
    names.iter().map(|name| Holder::of_blank(member(name))).collect()
}

pub fn cluster(format: Format) -> Cluster {
    let description = Description {
        format: format.number(),
        id: Digest([7; 32]),
        choices: Choices {
            scheme: SchemeKind::Shamir,
            threshold: 2,
            decoder: Decoder::BerlekampWelch,
            evaluation: Evaluation::Sum,
            agreement: true,
            filter: FilterKind::Auto,
            capacity: 256,
            false_positive_rate: 1e-3,
            lengths: Default::default(),
            budget: None,
            approvals: None,
        },
        authority: String::new(),
        servers: Party::all(4).map(|party| member(&Name::server(party).to_string())).collect(),
        founders: holders(&FOUNDERS),
    };
    Cluster::new(description).unwrap()
}

pub fn deal(format: Format, id: u8, names: &[&str]) -> Deal {
    let (seeds, digests) = if format == Format::First { (0, 0) } else { (3, 6) };
    let layout = Layout {
        format,
        filter: Filter::new(256, 1e-3, 1).unwrap(),
        allow_pages: 1,
        buckets: 1,
        seeds,
    };
    Deal {
        seed_digests: vec![Digest::default(); digests],
        ..Deal::plain(DealId([id; 16]), layout, holders(names))
    }
}

pub fn dealing(deal: Deal) -> Command {
    Command::Deal { deal: deal.into(), timers: vec![] }
}

pub fn timer(deadline: u64) -> Arc<Timer> {
    Arc::new(Timer { id: TimerId { deadline, tag: 1 }, entries: vec![Place(deadline)] })
}

pub fn patch(timers: Vec<Arc<Timer>>) -> Command {
    Command::Patch(Patch {
        entries: vec![Place(1)],
        pages: vec![0],
        timers,
        cancelled: vec![],
        shares: vec![],
    })
}

/// A state, and the cluster that it is of.
#[derive(Clone)]
pub struct Sample {
    pub cluster: Arc<Cluster>,
    pub state: State,
}

impl Sample {
    /// With `main` dealt to two admins and a gateway.
    pub fn new(format: Format) -> Self {
        let cluster = Arc::new(cluster(format));
        let genesis = Self { state: State::genesis(&cluster), cluster };
        genesis.ordered("admin-1", "main", dealing(deal(format, 1, &FOUNDERS))).unwrap()
    }

    pub fn order(&self, signer: &str, vault: &str, command: Command) -> Update {
        let head = self.state.head(vault.parse().unwrap()).unwrap();
        let order = Order::new(head, self.state.roster().version, command);
        order.sign(self.cluster.id(), head, signer.parse().unwrap(), &identity(signer))
    }

    pub fn motion(&self, signer: &str, change: Change) -> Update {
        Motion::sign(
            change,
            self.cluster.id(),
            self.state.roster(),
            &self.state.main().head,
            signer.parse().unwrap(),
            &identity(signer),
        )
    }

    pub fn after(&self, update: &Update) -> Result<Self, Invalid> {
        let state = self.state.next(&self.cluster, update, update.digest())?;
        Ok(Self { cluster: self.cluster.clone(), state })
    }

    pub fn ordered(&self, signer: &str, vault: &str, command: Command) -> Result<Self, Invalid> {
        self.after(&self.order(signer, vault, command))
    }

    pub fn moved(&self, signer: &str, change: Change) -> Result<Self, Invalid> {
        self.after(&self.motion(signer, change))
    }

    /// With two contributors, of which the first owns the vault `partner`, and has dealt it.
    pub fn with_partner() -> Self {
        let overruling = Deal { overrules: true, ..deal(Format::Second, 2, &FOUNDERS) };
        let newcomers = ["contributor-1", "contributor-2"].map(member).into();
        let own = deal(Format::Second, 3, &["contributor-1", "gateway-1"]);
        Self::new(Format::Second)
            .ordered("admin-1", "main", dealing(overruling))
            .and_then(|it| it.moved("admin-1", Change::Enroll(newcomers)))
            .and_then(|it| it.moved("admin-1", create("partner", "contributor-1")))
            .and_then(|it| it.ordered("contributor-1", "partner", dealing(own)))
            .unwrap()
    }
}

pub fn create(vault: &str, owner: &str) -> Change {
    Change::Create {
        vault: vault.parse().unwrap(),
        limit: 1000,
        owners: vec![owner.parse().unwrap()],
    }
}

/// A version as the chain keeps it, with no true proof.
pub fn decided(VaultState { head, timers, .. }: &VaultState, work: Work) -> Decided {
    let certified = Arc::new(Certified { part: head.clone(), proof: Proof::Genesis });
    Decided { certified, timers: timers.clone(), work }
}

/// A chain of `main` from its genesis, with a version for each piece of work.
pub fn chain(works: impl IntoIterator<Item = Work>) -> Chain {
    let cluster = Arc::new(cluster(Format::Second));
    let mut sample = Sample { state: State::genesis(&cluster), cluster };
    let first = decided(sample.state.main(), Work::Unknown);
    let mut chain = Chain::starting_at(first.certified, first.timers);
    for (id, work) in (1..).zip(works) {
        let command = match work {
            Work::Deal => dealing(deal(Format::Second, id, &["admin-1"])),
            _ => Command::Pause(DealId([id; 16])),
        };
        sample = sample.ordered("admin-1", VaultName::MAIN.as_str(), command).unwrap();
        chain.push(decided(sample.state.main(), work));
    }
    chain
}
