//! A member that makes its own deals, patches and motions, so that a test can make them wrong.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blindwall_client::{Client, ClientOptions, Failure, LookupError};
use blindwall_filter::{Deltas, Place};
use blindwall_mpc::{Csprng, Gf251, Party};
use blindwall_node::Node;
use blindwall_protocol::deal::{Deal, DealId, DealKeys};
use blindwall_protocol::head::Head;
use blindwall_protocol::identity::{Member, Name};
use blindwall_protocol::layout::{Layout, PAGE};
use blindwall_protocol::message::{Reply, Request, Stage, Write};
use blindwall_protocol::motion::{Change, Motion};
use blindwall_protocol::roster::Roster;
use blindwall_protocol::update::{Command, Order, Patch, PatchShares, Update};
use blindwall_protocol::{Format, VaultName, seeds};
use blindwall_testbed::{Cluster, PATIENCE, wait_until};
use tokio::runtime::Runtime;

use crate::{connect, node, soon};

/// The entries that an actor's deals have room for.
pub const CAPACITY: u32 = 64;

/// A member's links, for one vault. Its methods block.
pub struct Actor {
    pub client: Client,
    pub runtime: Arc<Runtime>,
}

/// A deal, and all of each server's shares of it.
pub struct Dealing {
    pub deal: Deal,
    pub shares: Vec<Vec<Gf251>>,
}

impl Actor {
    /// Connects as the member of this name, for `main`.
    pub fn new(cluster: &Cluster, name: &str) -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = Arc::new(runtime.unwrap());
        let client = runtime.block_on(connect(node_of(cluster, name), ClientOptions::default()));
        wait_until("the roster is known", || client.roster().is_some());
        Self { client, runtime }
    }

    /// The same links for another vault, once every server has that.
    pub fn in_vault(&self, vault: &str) -> Self {
        let client = self.client.in_vault(vault.parse().unwrap());
        wait_until(&format!("the servers show {vault}"), || {
            client.view().is_some() && client.health().iter().all(|it| it.shares.is_some())
        });
        Self { client, runtime: self.runtime.clone() }
    }

    pub fn head(&self) -> Head {
        self.client.view().unwrap().head().clone()
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.client.roster().unwrap()
    }

    pub fn member(&self, name: &str) -> Member {
        self.roster().enrolled(name.parse().unwrap()).unwrap().member.clone()
    }

    pub fn lookup(&self, addresses: &[IpAddr], limit: Duration) -> Result<Vec<bool>, LookupError> {
        let verdicts = self.runtime.block_on(self.client.lookup(addresses, Instant::now() + limit));
        Ok(verdicts?.listed)
    }

    /// Every server's response to its own request, in the servers' order.
    pub fn ask(&self, request: impl Fn(Party) -> Request) -> Vec<Result<Reply, Failure>> {
        let mut call = self.client.call(Party::all(4).map(|server| (server, request(server))));
        let next = |_| self.runtime.block_on(call.next(soon())).expect("every server responds");
        let mut responses = Vec::from_iter((0..4).map(next));
        responses.sort_by_key(|(server, _)| server.id());
        responses.into_iter().map(|(_, response)| response).collect()
    }

    /// The first refusal, if any server makes one.
    pub fn stage(&self, request: impl Fn(Party) -> Stage) -> Result<(), Failure> {
        self.ask(|server| Request::Stage(request(server)))
            .into_iter()
            .try_for_each(|it| it.map(drop))
    }

    /// An order that is to follow the latest version.
    pub fn sign(&self, command: Command) -> Update {
        self.order_by(self.client.node(), command)
    }

    /// The same, signed by another machine.
    pub fn order_by(&self, signer: &Node, command: Command) -> Update {
        let head = self.head();
        let order = Order::new(&head, self.roster().version, command);
        order.sign(signer.cluster.id(), &head, signer.name(), &signer.identity)
    }

    /// A motion that is to follow the latest roster.
    pub fn motion_by(&self, signer: &Node, change: Change) -> Update {
        let main = self.client.in_vault(VaultName::MAIN).view().unwrap();
        let cluster = signer.cluster.id();
        Motion::sign(change, cluster, &self.roster(), main.head(), signer.name(), &signer.identity)
    }

    /// Whether the log decides an order in time. The servers need not be able to apply it.
    pub fn try_order(&self, command: Command, limit: Duration) -> Result<bool, Failure> {
        let base = self.head().version;
        let request = Request::Propose(Arc::new(self.sign(command)));
        let mut call = self.client.call(Party::all(4).map(|server| (server, request.clone())));
        let deadline = Instant::now() + limit;
        let has_moved = |client: &Client| client.view().is_some_and(|it| it.head().version > base);
        self.runtime.block_on(async {
            let decided = self.client.until(deadline, has_moved);
            tokio::pin!(decided);
            loop {
                tokio::select! {
                    decided = &mut decided => return Ok(decided),
                    Some((_, response)) = call.next(deadline) => drop(response?),
                }
            }
        })
    }

    #[track_caller]
    pub fn order(&self, command: Command) {
        assert_eq!(self.try_order(command, PATIENCE), Ok(true));
    }

    /// Puts a motion once, and requires that no other update takes its place.
    #[track_caller]
    pub fn carry(&self, change: Change) -> Result<(), Failure> {
        let roster = self.roster();
        let motion = self.motion_by(self.client.node(), change);
        for response in self.ask(|_| Request::Propose(Arc::new(motion.clone()))) {
            let reply = response?;
            assert!(matches!(reply, Reply::Resolved(it) if it.update == motion.digest()));
        }
        wait_until("the roster moves on", || self.roster().version > roster.version);
        Ok(())
    }

    /// A sound deal to this member and `gateway-1`, in which every cell of the filter is `cell`.
    pub fn dealing(&self, cell: Gf251) -> Dealing {
        self.dealing_to(&[&self.client.node().name().to_string(), "gateway-1"], cell)
    }

    pub fn dealing_to(&self, holders: &[&str], cell: Gf251) -> Dealing {
        let cluster = &self.client.node().cluster;
        let rng = &mut Csprng::from_os();
        let filter = cluster.choices().filter_of(CAPACITY).unwrap();
        let layout = Layout {
            format: Format::Second,
            filter,
            allow_pages: 0,
            buckets: 1,
            seeds: cluster.seeds(Format::Second),
        };
        let keys = DealKeys::generate(rng);
        let id = DealId(rand::random());
        let seal = |name: &&str| keys.seal_to(self.client.vault(), id, self.member(name)).unwrap();

        let secrets = vec![cell; filter.slots() + layout.pages() as usize * PAGE];
        let mut shares = cluster.scheme.share(&secrets, rng);
        shares.iter_mut().for_each(|it| it.extend(keys.stored_servers_key().unwrap().iter()));
        let holders = holders.iter().map(seal).collect();
        let mut deal = Deal::plain(id, layout, holders);
        deal.replaced = self.roster().charter.retired.len() as u16;
        if let Some(repair) = cluster.scheme.repair() {
            let dealt = seeds::deal(repair, rng);
            shares.iter_mut().zip(dealt.iter()).for_each(|(it, seeds)| it.extend(seeds));
            deal.seed_digests = seeds::digests(repair, &dealt);
        }
        Dealing { deal, shares }
    }

    /// Makes a deal durable on every server, and gives the order that would put it in force.
    #[track_caller]
    pub fn staged(&self, Dealing { deal, shares }: Dealing) -> Command {
        let write =
            |server: Party| Write { offset: 0, elements: shares[server.index()][..].into() };
        let version = self.head().version.next();
        self.stage(|_| Stage::Begin { deal: deal.id, layout: deal.layout }).unwrap();
        self.stage(|server| Stage::Write(vec![write(server)])).unwrap();
        self.stage(|_| Stage::Persist { version, timers: Vec::new() }).unwrap();
        Command::Deal { deal: deal.into(), timers: Vec::new() }
    }

    /// Puts a deal in force, and waits until every server has taken it up.
    #[track_caller]
    pub fn deal(&self, dealing: Dealing) {
        self.order(self.staged(dealing));
        self.await_shares();
    }

    #[track_caller]
    pub fn await_shares(&self) {
        let version = Some(self.head().version);
        wait_until("every server has the shares", || {
            self.client.health().iter().all(|it| it.shares.and_then(|it| it.version()) >= version)
        });
    }

    /// A sound patch of one random entry, unless `alter` changes a server's part before it is sealed.
    pub fn patch(&self, alter: impl Fn(Party, &mut PatchShares)) -> Patch {
        let cluster = &self.client.node().cluster;
        let head = self.head();
        let mut deltas = Deltas::default();
        deltas.add(std::iter::once(Place(rand::random())), 1);
        let filter = head.deal.layout.filter;
        let adjustments = filter.deal_adjustment(&*cluster.scheme, &deltas, &mut Csprng::from_os());
        let shares = cluster.parties().zip(adjustments).map(|(server, adjustment)| {
            let mut shares = PatchShares { adjustment, pages: Vec::new(), undoings: Vec::new() };
            alter(server, &mut shares);
            let recipient = &cluster.description.servers[server.index()];
            shares.seal(head.vault, head.version, recipient).unwrap()
        });
        Patch {
            entries: deltas.entries(),
            pages: Vec::new(),
            timers: Vec::new(),
            cancelled: Vec::new(),
            shares: shares.collect(),
        }
    }
}

/// The machine of this name.
pub fn node_of(cluster: &Cluster, name: &str) -> Arc<Node> {
    let role = name.parse::<Name>().unwrap().role;
    node(cluster, if name == "admin-1" { "admin" } else { name }, role)
}

/// The motion that makes a vault with room for an actor's deals.
pub fn create(vault: &str, owners: &[&str]) -> Change {
    let owners = owners.iter().map(|name| name.parse().unwrap()).collect();
    Change::Create { vault: vault_name(vault), limit: CAPACITY, owners }
}

pub fn vault_name(text: &str) -> VaultName {
    text.parse().unwrap()
}
