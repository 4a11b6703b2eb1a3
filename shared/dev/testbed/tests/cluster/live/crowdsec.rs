//! Debian's CrowdSec, followed by a contributor with a vault of its own, on a host with no way out.

use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use blindwall_testbed::{
    Cluster, Endpoint, Family, Host, Member, Network, Protocol, files_under, holds_address,
    isolated, setting, wait_until,
};
use serde_json::Value;
use tempfile::TempDir;

use super::{Service, Watcher, configure_in, recipe};
use crate::support::{assert_mentions, numbered, start_with_gateway, tool};

const ADDRESS: &str = "127.0.0.1:8080";
/// As many as the servers keep.
const TIMERS: u32 = 4096;
/// Four hours, in seconds.
const LONG: u64 = 4 * 3600;

#[test]
fn decisions_stop_and_free_packets_across_restarts_of_either_side() {
    isolated(|| {
        let network = Network::routed();
        let cluster = start_with_gateway(Cluster::builder(), &network);
        let owner = cluster.contributor("crowdsec");
        let mut crowdsec = Crowdsec::start(network.admin(), owner.folder());
        let mut watcher = Watcher::start_in(&cluster, owner.folder());
        let foe = |index| network.peer(Family::ALL[usize::from(index % 2)], index);
        let stops = |what, index| time(what, &network, &foe(index), true);
        let frees = |what, index| time(what, &network, &foe(index), false);

        crowdsec.ban(foe(0), LONG);
        stops("the first decision", 0);
        crowdsec.cscli(&format!("decisions add --type captcha --ip {}", foe(5)));
        crowdsec.ban(foe(1), LONG);
        stops("a decision", 1);
        crowdsec.cscli(&format!("decisions delete --ip {}", foe(1)));
        frees("a deletion", 1);
        assert!(foe(5).reaches(&network.inside(Family::V6), Protocol::Udp), "a captcha is no ban");

        // The longer of two bans is lifted, so the shorter one decides.
        crowdsec.ban(foe(2), LONG);
        stops("a decision", 2);
        let end = crowdsec.ban(foe(2), 3);
        crowdsec.cscli("decisions delete --id 4");
        sleep_until(end);
        frees("an expiry", 2);

        crowdsec.server = None;
        watcher.wait_for_failure("crowdsec");
        let inside = network.inside(Family::V4);
        assert!(foe(0).is_dropped(&inside, Protocol::Udp), "an outage lifts no ban");
        assert_mentions(
            &cluster.admin(&["list", "--vault", "crowdsec"]).refused(),
            &["does not own"],
        );
        crowdsec.serve();
        crowdsec.ban(foe(3), LONG);
        stops("a decision after CrowdSec's restart", 3);
        crowdsec.cscli(&format!("decisions delete --ip {}", foe(0)));
        frees("a deletion after CrowdSec's restart", 0);
        assert_eq!(watcher.updates("deal"), 1, "only a vault's first update is a deal");

        let mut log = watcher.kill();
        crowdsec.ban(foe(4), LONG);
        crowdsec.cscli(&format!("decisions delete --ip {}", foe(3)));
        watcher = Watcher::start_in(&cluster, owner.folder());
        frees("a deletion while the watcher was down", 3);
        stops("a decision while the watcher was down", 4);
        for (path, bytes) in files_under(owner.folder()) {
            assert!(!holds_address(&bytes, foe(4).address), "{path:?} holds the list");
        }

        crowdsec.cscli("decisions delete --all");
        frees("the last deletion", 4);
        assert_eq!(owner.run(&["list"]).ok(), "");
        assert_eq!(watcher.updates("deal"), 0);
        log += &watcher.kill();
        println!("{log}");
        assert!((0..5).all(|index| !log.contains(&foe(index).to_string())), "the log names a foe");
    });
}

/// Here the feed is an admin's, as release 1 had it.
#[test]
fn plain_sync_carries_deadlines_over_and_believes_an_empty_crowdsec() {
    isolated(|| {
        let network = Network::routed();
        let cluster = start_with_gateway(Cluster::builder(), &network);
        let crowdsec = Crowdsec::start(network.admin(), &cluster.folder().join("admin"));
        crowdsec.cscli("decisions add --range 198.51.100.0/28 --duration 2h30m --reason scan");
        crowdsec.cscli("decisions add --scope country --value XX");
        assert_mentions(&cluster.admin(&["inspect", "--feed", "crowdsec"]).ok(), &["1 entry"]);
        cluster.admin(&["sync"]).ok();
        assert_mentions(&cluster.admin(&["list"]).ok(), &["198.51.100.0/28", "left=2h", "scan"]);
        assert_eq!(cluster.admin(&["sync", "--dry-run"]).ok(), "", "the deadline is the same");

        let key_file = cluster.folder().join("admin/crowdsec.key");
        let key = fs::read_to_string(&key_file).unwrap();
        fs::write(&key_file, "wrong").unwrap();
        assert_mentions(&cluster.admin(&["sync"]).refused(), &["403", "stays as it was"]);
        fs::write(&key_file, key).unwrap();

        crowdsec.cscli("decisions add --range 0.0.0.0/1");
        assert_mentions(&cluster.admin(&["sync"]).refused(), &["half or more"]);
        crowdsec.cscli("decisions delete --all");
        cluster.admin(&["sync"]).ok();
        assert_eq!(cluster.admin(&["list"]).ok(), "");
    });
}

#[test]
fn deadlines_hold_for_more_decisions_than_the_servers_have_timers() {
    let count = setting("BLINDWALL_DECISIONS", 4200) as u32;
    isolated(|| {
        let network = Network::routed();
        let cluster = start_with_gateway(Cluster::builder(), &network);
        let owner = cluster.contributor("crowdsec");
        let mut crowdsec = Crowdsec::start(network.admin(), owner.folder());
        crowdsec.import(count);
        let start = Instant::now();
        let watcher = Watcher::start_in(&cluster, owner.folder());
        watcher.wait_for_rules("crowdsec", count);
        println!("{count} decisions were in force after {:.1?}", start.elapsed());
        let untimed = || watcher.metrics().sum("blindwall_untimed_rules", &[]) as u32;
        assert_eq!(untimed(), count - TIMERS);
        let listed: Value = serde_json::from_str(&owner.run(&["list", "--json"]).ok()).unwrap();
        let rules = listed["rules"].as_array().unwrap();
        assert_eq!(rules.iter().filter(|rule| rule["until"].is_string()).count(), count as usize);

        // No timer is left for this one, and with CrowdSec gone only the watcher can end it.
        let foe = network.peer(Family::V4, 0);
        crowdsec.ban(&foe, LONG);
        time("a decision past the cap", &network, &foe, true);
        wait_until("it is counted as untimed", || untimed() == count - TIMERS + 1);
        let end = crowdsec.ban(&foe, 6);
        crowdsec.cscli(&format!("decisions delete --id {}", count + 1));
        wait_until("the shorter deadline is in force", || {
            !owner.run(&["why", &foe.to_string()]).ok().contains("left=3h")
        });
        crowdsec.server = None;
        sleep_until(end);
        time("an expiry past the cap", &network, &foe, false);
        assert_eq!(watcher.updates("deal"), 1);

        watcher.kill();
        crowdsec.serve();
        let version = version_of(&owner);
        let watcher = Watcher::start_in(&cluster, owner.folder());
        watcher.wait_for_polls("crowdsec");
        assert_eq!(version_of(&owner), version, "a restart changes nothing");

        crowdsec.cscli("decisions delete --all");
        watcher.wait_for_rules("crowdsec", 0);
        for address in [numbered(0), numbered(count - 1)].map(|span| span.to_string()) {
            assert_eq!(owner.run(&["check", &address]).ok(), format!("{address} allowed\n"));
        }
    });
}

fn version_of(owner: &Member) -> u64 {
    let status: Value =
        serde_json::from_str(&owner.run(&["status", "--json"]).run().stdout).unwrap();
    status["version"].as_u64().unwrap()
}

/// Waits until a peer's packets are dropped, or pass, and prints how long that took.
#[track_caller]
fn time(what: &str, network: &Network, peer: &Endpoint, dropped: bool) {
    let inside = network.inside(if peer.address.is_ipv4() { Family::V4 } else { Family::V6 });
    let start = Instant::now();
    let mut took = Duration::ZERO;
    wait_until(&format!("{what} reaches the packets"), || {
        took = start.elapsed();
        peer.is_dropped(&inside, Protocol::Udp) == dropped
    });
    println!("{what} reached the packets in {took:.2?}, with a poll every second");
}

fn sleep_until(end: Instant) {
    std::thread::sleep(end.saturating_duration_since(Instant::now()));
}

/// The local API alone: no log parsing, central API, hub or metrics.
struct Crowdsec {
    server: Option<Service>,
    host: Host,
    folder: TempDir,
}

impl Crowdsec {
    /// Starts it, and gives the manual's feed for it to the member with this folder.
    fn start(host: &Host, member: &Path) -> Self {
        let folder = TempDir::new().unwrap();
        let root = folder.path().display();
        let config = format!(
            "common: {{log_media: stdout, log_level: error}}
config_paths: {{config_dir: {root}, data_dir: {root}, hub_dir: {root}}}
db_config: {{type: sqlite, db_path: {root}/crowdsec.db, use_wal: true}}
prometheus: {{enabled: false}}
api:
  client: {{credentials_path: {root}/machine.yaml}}
  server: {{listen_uri: '{ADDRESS}', profiles_path: {root}/profiles.yaml}}"
        );
        let profiles = "name: none\nfilters: ['false']";
        for (name, text) in [("config", config.as_str()), ("profiles", profiles), ("machine", "")] {
            fs::write(folder.path().join(format!("{name}.yaml")), text).unwrap();
        }
        let mut crowdsec = Self { server: None, host: host.clone(), folder };
        crowdsec.cscli("machines add test --auto --force --file machine.yaml");
        let key = crowdsec.cscli("bouncers add blindwall -o raw");
        fs::write(member.join("crowdsec.key"), key).unwrap();
        configure_in(member, &format!("{}interval = \"1s\"", recipe("crowdsec")));
        crowdsec.serve();
        crowdsec
    }

    fn serve(&mut self) {
        let mut setpriv = self.host.command("setpriv");
        setpriv.current_dir(&self.folder).stdout(Stdio::null());
        self.server = Some(Service::start(setpriv, &tool("crowdsec"), "-c config.yaml -no-cs"));
        wait_until("CrowdSec listens", || self.host.run(|| TcpStream::connect(ADDRESS).is_ok()));
    }

    #[track_caller]
    fn cscli(&self, arguments: &str) -> String {
        let mut command = self.host.command(tool("cscli"));
        command.current_dir(&self.folder).args(["-c", "config.yaml"]).args(arguments.split(' '));
        let output = command.output().unwrap();
        assert!(
            output.status.success(),
            "{arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// Returns when the ban ends, to within the second to which CrowdSec rounds its start down.
    #[track_caller]
    fn ban(&self, peer: impl std::fmt::Display, seconds: u64) -> Instant {
        let end = Instant::now() + Duration::from_secs(seconds);
        self.cscli(&format!("decisions add --ip {peer} --duration {seconds}s"));
        end
    }

    /// Bans the first numbered addresses for an hour or two.
    fn import(&self, count: u32) {
        for batch in Vec::from_iter(0..count).chunks(5000) {
            let row = |&number: &u32| format!("{}m,{}\n", 60 + number % 60, numbered(number));
            let rows = String::from_iter(batch.iter().map(row));
            fs::write(self.folder.path().join("bans.csv"), format!("duration,value\n{rows}"))
                .unwrap();
            self.cscli("decisions import --input bans.csv");
        }
    }
}
