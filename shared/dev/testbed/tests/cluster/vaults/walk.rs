//! Mixed updates by several owners in several vaults, while servers are killed and wiped. After each
//! one, a gateway's client must get the model's verdicts from every vault.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use blindwall_client::{Client, ClientOptions, ServerState};
use blindwall_node::{Node, NodeConfig};
use blindwall_protocol::identity::Role;
use blindwall_protocol::{VaultName, Version};
use blindwall_testbed::{
    Cluster, Intervals, Member, Model, PATIENCE, Span, holds_within, setting, wait_until,
};
use rand::RngExt;
use rand::seq::{IteratorRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;
use tokio::runtime::Runtime;

use crate::support::{as_lines, rules_in, seeded};

const BAN: Duration = Duration::from_secs(1);
/// Addresses of each family that rules may cover. So few that most rules overlap or touch.
const CROWD: u8 = 16;
const MOST_VAULTS: usize = 5;

#[derive(Clone, Copy, Debug)]
enum Step {
    Add,
    Allow,
    Remove,
    Brief,
    Lasting,
    Load,
    Unload,
    Reshare,
    Share,
    Unshare,
    Suspend,
    Resume,
    Create,
    Delete,
}

/// Steps are drawn from this deck, shuffled anew when it runs out, so a short walk has every kind.
const DECK: [Step; 24] = {
    use Step::*;
    [
        Add, Add, Add, Add, Add, Allow, Allow, Remove, Remove, Remove, Brief, Brief, Lasting, Load,
        Load, Unload, Reshare, Share, Share, Unshare, Suspend, Resume, Create, Delete,
    ]
};

#[test]
fn mixed_updates_in_several_vaults_match_the_model_through_kills_and_repairs() {
    let flags = "--false-positive-rate 1e-10 --budget 1000000 --burst 1000000";
    let cluster = Cluster::builder().flags(flags).start();
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let runtime = runtime.unwrap();
    let mut walk = Walk::new(&cluster, &runtime);
    let mut deck = Vec::new();
    for number in 0..setting("BLINDWALL_VAULT_STEPS", 72) {
        if deck.is_empty() {
            deck.extend(DECK);
            deck.shuffle(&mut walk.random);
        }
        // The next outage makes verdicts depend on the shares of the server that came back.
        let server = cluster.server(1 + (number / 18 % 4) as usize);
        match number % 18 {
            10 if number / 18 % 3 == 1 => server.kill(),
            10 => server.wipe(),
            15 => server.start(),
            17 => walk.await_repairs(),
            _ => {}
        }
        print!("{number}: ");
        walk.take(deck.pop().unwrap());
        walk.verify(number % 8 == 7);
    }
}

/// What one vault should be.
#[derive(Default)]
struct Expected {
    model: Model,
    /// Indices of members.
    owners: BTreeSet<usize>,
    suspended: bool,
    /// The last that a command reported.
    version: Version,
    /// The earliest that the one pending brief rule may lapse.
    deadline: Option<Instant>,
}

struct Walk<'a> {
    cluster: &'a Cluster,
    runtime: &'a Runtime,
    gateway: Client,
    /// Two admins, then contributors.
    members: Vec<Member<'a>>,
    vaults: BTreeMap<VaultName, Expected>,
    made: u32,
    random: ChaCha8Rng,
}

impl<'a> Walk<'a> {
    fn new(cluster: &'a Cluster, runtime: &'a Runtime) -> Self {
        let mut members = vec![cluster.first_admin()];
        members.extend(["admin", "contributor", "contributor"].map(|role| cluster.enroll(role)));
        let main = Expected { owners: [0, 1].into(), ..Expected::default() };
        let mut walk = Self {
            cluster,
            runtime,
            gateway: runtime.block_on(async { start_gateway(cluster) }),
            members,
            vaults: [(VaultName::MAIN, main)].into(),
            made: 0,
            random: seeded(16),
        };
        (0..3).for_each(|_| walk.take(Step::Create));
        walk
    }

    /// Takes a step in a vault that it fits, or adds a rule if there is none.
    fn take(&mut self, step: Step) {
        let count = self.vaults.len();
        let in_main: bool = self.random.random();
        let fits = |(name, vault): &(&VaultName, &Expected)| match step {
            Step::Add | Step::Load | Step::Reshare | Step::Lasting => true,
            Step::Allow => name.is_main() == in_main,
            Step::Remove => !vault.model.rules.is_empty(),
            Step::Unload => vault.model.rules.iter().any(|rule| rule.list != "brief"),
            Step::Brief => vault.deadline.is_none(),
            Step::Share => vault.owners.len() < if name.is_main() { 2 } else { 4 },
            Step::Unshare => vault.owners.len() > 1,
            Step::Suspend => !name.is_main() && !vault.suspended,
            Step::Resume => vault.suspended,
            Step::Create => count < MOST_VAULTS,
            Step::Delete => !name.is_main() && count > 3,
        };
        let Some((&name, _)) = self.vaults.iter().filter(fits).choose(&mut self.random) else {
            return self.take(Step::Add);
        };
        match step {
            Step::Share | Step::Unshare => self.change_owners(name, step),
            Step::Suspend | Step::Resume | Step::Create | Step::Delete => self.govern(name, step),
            _ => self.edit(name, step),
        }
    }

    fn edit(&mut self, name: VaultName, step: Step) {
        let random = &mut self.random;
        let vault = self.vaults.get_mut(&name).unwrap();
        let list = ["a", "b"][random.random_range(0..2)];
        let span = random_span(random);
        let mut input = Vec::new();
        let line = match step {
            Step::Add => {
                vault.model.add(list, false, span);
                format!("add {span} --list {list}")
            }
            Step::Allow => {
                vault.model.add("friends", true, span);
                format!("add {span} --list friends --allow")
            }
            Step::Brief => {
                let allow = random.random_ratio(1, 3);
                vault.deadline = Some(Instant::now() + BAN);
                vault.model.add("brief", allow, span);
                format!(
                    "add {span} --list brief --for {BAN:?} {}",
                    if allow { "--allow" } else { "" }
                )
            }
            Step::Lasting => {
                vault.model.add("lasting", false, span);
                format!("add {span} --list lasting --for 7d")
            }
            Step::Remove => {
                let span = vault.model.rules.iter().choose(random).unwrap().span;
                vault.model.remove(span);
                format!("remove {span}")
            }
            Step::Load => {
                input.extend((0..random.random_range(1..4)).map(|_| random_span(random)));
                vault.model.load(list, false, input.clone());
                format!("load - --force --list {list}")
            }
            Step::Unload => {
                let rules = vault.model.rules.iter().filter(|rule| rule.list != "brief");
                let list = rules.choose(random).unwrap().list.clone();
                vault.model.unload(&list);
                format!("unload {list}")
            }
            _ => "reshare".into(),
        };
        let owner = &self.members[*vault.owners.iter().choose(random).unwrap()];
        println!("{} in {name}: {line} {input:?}", owner.name);
        let command = owner.type_in(&format!("--json --vault {name} {line}"));
        let report: serde_json::Value =
            serde_json::from_str(&command.stdin(as_lines(&input)).ok()).unwrap();
        let version = report.get("version").unwrap_or_else(|| panic!("no version in {report}"));
        vault.version = version.as_u64().map_or(vault.version, Version);
    }

    fn change_owners(&mut self, name: VaultName, step: Step) {
        let owners = &mut self.vaults.get_mut(&name).unwrap().owners;
        let owner = *owners.iter().choose(&mut self.random).unwrap();
        let sharing = matches!(step, Step::Share);
        let candidates = 0..if name.is_main() { 2 } else { self.members.len() };
        let others = candidates.filter(|it| *it != owner && owners.contains(it) != sharing);
        let other = others.choose(&mut self.random).unwrap();
        *owners = &*owners ^ &[other].into();
        let verb = if sharing { "share" } else { "unshare" };
        self.run(owner, &format!("vault {verb} {name} {}", self.members[other].name));
        let listing = self.members[other].type_in(&format!("list --vault {name}")).run();
        assert_eq!(listing.succeeded(), sharing, "{listing:?}");
    }

    fn govern(&mut self, name: VaultName, step: Step) {
        let line = match step {
            Step::Create => {
                self.made += 1;
                let name = format!("vault-{}", self.made);
                let owner = self.random.random_range(0..self.members.len());
                let vault = Expected { owners: [owner].into(), ..Expected::default() };
                self.vaults.insert(name.parse().unwrap(), vault);
                format!("vault create {name} --owner {}", self.members[owner].name)
            }
            Step::Delete => {
                self.vaults.remove(&name);
                format!("vault delete {name}")
            }
            _ => {
                let suspended = matches!(step, Step::Suspend);
                self.vaults.get_mut(&name).unwrap().suspended = suspended;
                format!("vault {} {name}", if suspended { "suspend" } else { "resume" })
            }
        };
        // Only an owner of `main` can ready it for a second vault.
        let admins = &self.vaults[&VaultName::MAIN].owners;
        let admin = *admins.iter().choose(&mut self.random).unwrap();
        self.run(admin, &line);
    }

    fn run(&self, member: usize, line: &str) {
        println!("{}: {line}", self.members[member].name);
        self.members[member].type_in(line).ok();
    }

    fn verify(&mut self, with_rules: bool) {
        self.await_news();
        for name in Vec::from_iter(self.vaults.keys().copied()) {
            let mut wrong = self.difference(name, with_rules);
            let vault = self.vaults.get_mut(&name).unwrap();
            if vault.deadline.take_if(|deadline| *deadline <= Instant::now()).is_some() {
                vault.model.unload("brief");
                holds_within(PATIENCE, || {
                    wrong = self.difference(name, true);
                    wrong.is_none()
                });
            }
            assert_eq!(wrong, None, "in {name}");
        }
    }

    /// Waits until the gateway knows the vaults, their owners and their latest versions.
    fn await_news(&self) {
        let is_current = |(&name, vault): (&VaultName, &Expected)| {
            let Some(view) = self.gateway.in_vault(name).view() else { return false };
            let owners =
                BTreeSet::from_iter(view.head().deal.owners().map(|it| it.name.to_string()));
            view.head().version >= vault.version
                && owners == vault.owners.iter().map(|&it| self.members[it].name.clone()).collect()
        };
        let expected = self.vaults.iter().map(|(&name, vault)| (name, vault.suspended));
        let expected = BTreeMap::from_iter(expected);
        wait_until("the gateway has the news", || {
            let Some(roster) = self.gateway.roster() else { return false };
            expected == roster.vaults.iter().map(|it| (it.name, it.suspended)).collect()
                && self.vaults.iter().all(is_current)
        });
    }

    /// The first way in which a vault differs from the model.
    fn difference(&self, name: VaultName, with_rules: bool) -> Option<String> {
        let Expected { model, owners, .. } = &self.vaults[&name];
        let crowd = [false, true].map(|ipv6| (0..=CROWD).map(move |n| address(ipv6, n)));
        let crowd = Vec::from_iter(crowd.into_iter().flatten());
        let client = self.gateway.in_vault(name);
        let verdicts = self.runtime.block_on(client.lookup(&crowd, Instant::now() + PATIENCE));
        let verdicts = verdicts.unwrap_or_else(|error| panic!("no verdict in {name}: {error}"));

        let overruling = model.rules.iter().filter(|rule| rule.allow && name.is_main());
        let overruling: Intervals = overruling.map(|rule| rule.span).collect();
        for (index, listed) in model.verdicts(&crowd).into_iter().enumerate() {
            let got = (verdicts.listed[index], verdicts.overruled[index]);
            if got != (listed, overruling.touches(crowd[index].into())) {
                return Some(format!("(listed, overruled) is {got:?} for {}", crowd[index]));
            }
        }
        let owner = &self.members[*owners.first().unwrap()];
        let rules = with_rules.then(|| owner.type_in(&format!("list --vault {name}")).ok());
        rules.filter(|rules| rules_in(rules) != *model).map(|it| format!("{it} is not {model:?}"))
    }

    fn await_repairs(&self) {
        self.cluster.start_all();
        for &name in self.vaults.keys() {
            let client = self.gateway.in_vault(name);
            wait_until(&format!("every server has the shares of {name}"), || {
                let version = client.view().map(|view| view.head().version);
                client.health().iter().all(|it| {
                    it.state == ServerState::Ok && it.shares.and_then(|it| it.version()) == version
                })
            });
        }
    }
}

fn start_gateway(cluster: &Cluster) -> Client {
    let [file, certificate, key] = ["cluster.json", "identity.crt", "identity.key"].map(Into::into);
    let servers = (1..=4).map(|id| cluster.server_address(id).to_string()).collect();
    let config = NodeConfig { cluster: file, certificate, key, servers };
    let node = Node::load(&config, &cluster.folder().join("gateway-1"), Role::Gateway);
    Client::start(node.unwrap(), ClientOptions::default()).0
}

fn random_span(random: &mut ChaCha8Rng) -> Span {
    let ipv6 = random.random();
    let first = random.random_range(0..CROWD);
    let more = if random.random() { 0 } else { random.random_range(1..5) };
    Span { first: address(ipv6, first), last: address(ipv6, (first + more).min(CROWD - 1)) }
}

fn address(ipv6: bool, number: u8) -> IpAddr {
    let text = if ipv6 { format!("2001:db8::{number:x}") } else { format!("192.0.2.{number}") };
    text.parse().unwrap()
}
