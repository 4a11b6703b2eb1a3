//! What the demo does. Each thing that it claims, it first observes.

use std::path::Path;
use std::time::{Duration, Instant};

use blindwall_testbed::{
    Addresses, Admin, Cluster, Endpoint, Family, Fault, Flow, Network, PATIENCE, Protocol, SILENCE,
    holds_address, wait_until,
};

use crate::narration::{Style, heading, paint, say, show, transcript};

/// The peers on the demo's list. Their neighbours below are not on it.
pub const FOES: [u8; 2] = [1, 3];
/// The peers on the partner's list.
const PARTNERS_FOES: [u8; 2] = [5, 6];
pub const LIAR: usize = 3;
/// Round trips behind each latency figure.
pub const SAMPLES: u64 = 500;

pub struct Story {
    pub cluster: Cluster,
    pub network: Network,
    unfiltered: Vec<Duration>,
}

impl Story {
    pub fn begin(addresses: Addresses) -> Self {
        heading("Blindwall: a firewall whose blocklist no machine holds");
        say("Everything below is real: the programs, their TLS links, the kernel's packet filter \
             and the packets. It all runs in private network namespaces, so your own network and \
             firewall are not touched.");
        show(
            "WAN host ──── gateway ──── LAN host\n\
             \x20                │\n\
             \x20     ┌───────┬──┴────┬───────┐\n\
             \x20  server  server  server  server\n\
             \x20     1       2       3       4",
        );
        let network = Network::routed_at(addresses);
        let unfiltered = first_round_trips(&network);
        let cluster = Cluster::builder().capacity(65_536).network(&network).start();
        say("`blindwall init` has made each machine's keys, and all five daemons are ready.");
        Self { cluster, network, unfiltered }
    }

    pub fn tell(&self, own_list: Option<&Path>) {
        self.load(own_list);
        self.filter();
        self.look_at_a_disk();
        self.catch_a_liar();
        self.ban_a_caller();
        self.pool_with_a_partner();
        self.measure();
    }

    pub fn end(self) {
        drop(self);
        say("The daemons have stopped, and their files and namespaces go with this process. \
             To try more: `make demo LIST=your-list.txt`, or `make demo WATCH=1` for live charts.");
    }

    fn load(&self, own_list: Option<&Path>) {
        heading("1. The admin loads a blocklist");
        say("The list becomes a Bloom filter, and each cell of that is split into four random \
             shares, one for each server. The admin's machine keeps only keys.");
        let list: String = self.foes().map(|foe| format!("{foe}\n")).collect();
        transcript("cat demo.txt", &list);
        let outcome = self.cluster.admin(&["load", "-"]).stdin(list).run().expect(0);
        transcript("blindwall load - < demo.txt", &(outcome.stderr + &outcome.stdout));
        if let Some(path) = own_list {
            say("Your list goes in beside it. The demo's hosts have addresses outside that list, \
                 so no packet will bear one of yours.");
            self.run(&["load", "--list", "yours", &path.to_string_lossy()], 0);
        }
        self.cluster.wait_for_gateways();
    }

    fn filter(&self) {
        heading("2. The gateway filters real packets");
        say("The gateway has no list. It makes a new peer's first packet wait, sends the servers \
             a keyed pseudonym of the address, and puts the verdict together from their answers. \
             Here WAN addresses call the LAN host:");
        self.try_neighbours(FOES[0]);
        say("The servers hold each gateway to a budget, so a stolen one cannot just ask about \
             every address:");
        let budget = self.cluster.admin(&["budget"]).ok();
        transcript("blindwall budget", &budget.replace(". ", ".\n").replace(", and ", ",\nand "));
    }

    fn look_at_a_disk(&self) {
        heading("3. An insider copies a server's disk");
        say("This is what the same place in two servers' share files holds:");
        let rows = [1, 2].map(|id| {
            let shares = std::fs::read(self.cluster.server(id).data().join("shares"));
            let shares = shares.expect("the server has stored its shares");
            let bytes = shares[shares.len() / 2..][..20].iter().map(|byte| format!(" {byte:02x}"));
            format!("server {id}  {} ...", bytes.collect::<String>())
        });
        show(&rows.join("\n"));

        let files = self.cluster.server(1).files();
        let megabytes = files.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() as f64 / 1e6;
        // Four bytes turn up in megabytes of noise by chance, so this looks for the long addresses.
        let foe = self.network.peer(Family::V6, FOES[0]);
        let found = files.iter().any(|(_, bytes)| holds_address(bytes, foe.address));
        assert!(!found, "a server's disk holds a listed address");
        say(&format!(
            "One server's shares are uniformly random, whatever the list. A search of all {} of \
             server 1's files, {megabytes:.1} MB, finds {foe} neither as text nor as bytes. It \
             takes two servers' shares to rebuild the filter.",
            files.len()
        ));
    }

    fn catch_a_liar(&self) {
        heading("4. A server starts to lie");
        say(&format!(
            "Server {LIAR} now sends wrong answers. Peers that the gateway has not seen before \
             still get the right verdicts, because the other three outvote it:"
        ));
        self.cluster.server(LIAR).restart_with(Fault::Lie);
        self.cluster.wait_for_status(|status| status.with_state("lying") == [LIAR]);
        // The gateway needs a moment to reconnect, and the table must show it facing the liar.
        let mut strangers = (SAMPLES..).map(|number| self.network.stranger(number));
        wait_until("the gateway hears the liar", || {
            let stranger = strangers.next().expect("strangers never run out");
            assert!(stranger.reaches(&self.network.inside(Family::V6), Protocol::Udp));
            self.cluster.accused() == [LIAR]
        });
        self.try_neighbours(FOES[1]);

        say("The liar is named, to the admin and in the gateway's metrics:");
        self.run(&["status"], 1);
        let metrics = self.cluster.gateway(1).metrics().text;
        let lies = metrics.lines().filter(|line| line.contains(r#"kind="lying""#));
        show(&lies.collect::<Vec<_>>().join("\n"));
        self.cluster.server(LIAR).restart();
        self.cluster.wait_for_gateways();
        say(&format!("Server {LIAR} is now honest again, and all four are ok."));
    }

    fn ban_a_caller(&self) {
        heading("5. A ban reaches an open connection");
        let (caller, inside) = (self.network.peer(Family::V4, 8), self.network.inside(Family::V4));
        let mut connection = Flow::open(&caller, &inside, Protocol::Tcp);
        say(&format!("{caller} has a TCP connection open to the LAN host. The admin bans it:"));
        self.run(&["add", &caller.to_string(), "--for", "10m"], 0);
        wait_until("the connection stops", || !connection.echoes(SILENCE));
        say(&format!("The connection has {}. The admin relents:", paint(Style::Red, "stopped")));
        self.run(&["remove", &caller.to_string()], 0);
        assert!(connection.echoes(PATIENCE), "the connection did not resume");
        say(&format!(
            "The same connection {}. The servers applied both changes, and could not tell which \
             address they were about.",
            paint(Style::Green, "carries on")
        ));
    }

    fn pool_with_a_partner(&self) {
        heading("6. A partner adds a list that the admin cannot read");
        say("A CERT will protect this network, but not show its list. The admin has enrolled it \
             as contributor-1, and gives it a vault: lists that only their owner can open.");
        let partner = self.cluster.enroll("contributor");
        self.run(&["vault", "create", "cert", "--owner", &partner.name], 0);
        let [foe, customer] = PARTNERS_FOES.map(|index| self.network.peer(Family::V4, index));
        let inside = self.network.inside(Family::V4);
        let is_dropped = |peer: &Endpoint| peer.is_dropped(&inside, Protocol::Udp);
        say("On its own machine, the CERT lists two addresses:");
        let arguments = ["add", &foe.to_string(), &customer.to_string()];
        run_as(partner.run(&arguments), &arguments, 0);
        wait_until("the gateway enforces the vault", || is_dropped(&foe) && is_dropped(&customer));
        say(&format!(
            "Packets from both are {}. The admin tries to read the list:",
            paint(Style::Red, "dropped")
        ));
        self.run(&["list", "--vault", "cert"], 1);

        say(&format!("{customer} is a customer, and complains. The admin's allow rules win:"));
        self.run(&["add", &customer.to_string(), "--allow"], 0);
        wait_until("the allow rule wins", || !is_dropped(&customer));
        assert!(customer.reaches(&inside, Protocol::Tcp), "the customer is still cut off");
        assert!(is_dropped(&foe), "the rest of the partner's list was lifted too");
        say(&format!(
            "{customer} is {} again, and {foe} is still {}.",
            paint(Style::Green, "forwarded"),
            paint(Style::Red, "dropped")
        ));
    }

    fn measure(&self) {
        heading("7. What it costs");
        say(&format!(
            "Round trips of a UDP packet through the gateway, {SAMPLES} of each kind, with every \
             host sharing this machine's cores. An unseen peer is looked up in the admin's lists \
             and in the partner's:"
        ));
        let unseen = first_round_trips(&self.network);
        let cached = first_round_trips(&self.network);
        let inside = self.network.inside(Family::V6);
        let mut flow = Flow::open(&self.network.stranger(0), &inside, Protocol::Udp);
        let open = (0..SAMPLES).map(|_| {
            let start = Instant::now();
            assert!(flow.echoes(PATIENCE), "an open flow went unanswered");
            start.elapsed()
        });
        let rows = [
            ("new flow, before the firewall started", self.unfiltered.clone()),
            ("new flow, unseen peer: servers are asked", unseen),
            ("new flow, known peer: verdict is cached", cached),
            ("open flow: stays in the kernel", open.collect()),
        ];
        let mut table = format!("{:42}{:>10}{:>12}", "latency", "median", "99th pct");
        for (name, mut times) in rows {
            times.sort_unstable();
            let [median, tail] = [50, 99].map(|rank| times[times.len() * rank / 100].as_micros());
            table += &format!("\n{name:42}{median:>7} µs{tail:>9} µs");
        }
        show(&table);
    }

    /// Shows what becomes of packets from a listed peer, and from the unlisted one beside it.
    fn try_neighbours(&self, foe: u8) {
        let mut table = format!("{:18}{:10}{:11}{:11}ping", "peer", "listed", "TCP", "UDP");
        for family in Family::ALL {
            for (index, listed) in [(foe - 1, false), (foe, true)] {
                let (peer, inside) =
                    (self.network.peer(family, index), self.network.inside(family));
                table += &format!("\n{:18}{:10}", peer.address, if listed { "yes" } else { "no" });
                for protocol in Protocol::ALL {
                    let (right, fate) = match listed {
                        true => {
                            (peer.is_dropped(&inside, protocol), paint(Style::Red, "dropped    "))
                        }
                        false => {
                            (peer.reaches(&inside, protocol), paint(Style::Green, "forwarded  "))
                        }
                    };
                    assert!(right, "{protocol:?} from {peer} got the wrong verdict");
                    table += &fate;
                }
            }
        }
        show(&table);
    }

    pub fn foes(&self) -> impl Iterator<Item = Endpoint> {
        Family::ALL.into_iter().flat_map(|family| FOES.map(|foe| self.network.peer(family, foe)))
    }

    /// Runs and shows a command of the admin's, which must end with this status.
    fn run(&self, arguments: &[&str], status: i32) {
        run_as(self.cluster.admin(arguments), arguments, status);
    }
}

/// Runs and shows any member's command, which has these arguments.
fn run_as(command: Admin, arguments: &[&str], status: i32) {
    let outcome = command.run().expect(status);
    // Progress comes before a result, and an error after it.
    let (results, remarks) = (outcome.stdout, outcome.stderr);
    let printed = if status == 0 { remarks + &results } else { results + &remarks };
    transcript(&format!("blindwall {}", arguments.join(" ")), &printed);
}

/// The first round trip of a new flow from each of the first strangers.
fn first_round_trips(network: &Network) -> Vec<Duration> {
    let inside = network.inside(Family::V6);
    let trip = |number| network.stranger(number).round_trip(&inside, Protocol::Udp, PATIENCE);
    (0..SAMPLES).map(|number| trip(number).expect("an unlisted peer went unanswered")).collect()
}
