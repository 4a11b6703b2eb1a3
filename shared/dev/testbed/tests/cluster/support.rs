//! What many of the tests need.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};

use blindwall_testbed::{Builder, Cluster, Model, Network, Span, setting};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

/// A cluster, and the rules that it should hold. Each change goes to both.
pub struct Mirrored {
    pub cluster: Cluster,
    pub model: Model,
    /// The edges of every rule that there has been, so that a removed one is still looked at.
    watched: Model,
    fresh: u32,
}

impl Mirrored {
    pub fn new(cluster: Cluster) -> Self {
        Self { cluster, model: Model::default(), watched: Model::default(), fresh: 0 }
    }

    /// With a small list of addresses, networks and ranges in both families.
    #[track_caller]
    pub fn loaded(cluster: Cluster) -> Self {
        let mut mirrored = Self::new(cluster);
        mirrored.replace("default", spans(SAMPLE));
        mirrored
    }

    #[track_caller]
    pub fn replace(&mut self, list: &str, spans: Vec<Span>) {
        self.cluster.load(list, &spans).ok();
        self.watched.load(&self.watched.rules.len().to_string(), false, spans.clone());
        self.model.load(list, false, spans);
    }

    #[track_caller]
    pub fn add(&mut self, span: Span) {
        self.cluster.admin(&["add", &span.to_string()]).ok();
        self.model.add("manual", false, span);
        self.watched.add("manual", false, span);
    }

    #[track_caller]
    pub fn remove(&mut self, span: Span) {
        self.cluster.admin(&["remove", &span.to_string()]).ok();
        self.model.remove(span);
    }

    /// An address that no rule has had yet.
    pub fn fresh(&mut self) -> Span {
        self.fresh += 1;
        numbered(60_000 + self.fresh)
    }

    /// Patches in a new address, and returns it.
    #[track_caller]
    pub fn patch(&mut self) -> Span {
        let span = self.fresh();
        self.add(span);
        span
    }

    /// Deals a list that differs from the last one dealt.
    #[track_caller]
    pub fn deal(&mut self) {
        let spans = (0..100).map(|_| self.fresh()).collect();
        self.replace("dealt", spans);
    }

    /// Requires the model's rules, and its verdicts at the edges of every rule, past or present.
    #[track_caller]
    pub fn verify(&self) {
        self.assert_matches(&self.model, &[self.watched.edges(), self.model.edges()].concat());
        assert_eq!(listed(self), self.model);
    }

    /// Waits until a server is `ok`, and then makes verdicts and a patch depend on its shares.
    #[track_caller]
    pub fn verify_healed(&mut self, id: usize) {
        self.wait_until_all_ok();
        let other = id % self.servers().len() + 1;
        self.server(other).kill();
        self.verify();
        self.patch();
        self.verify();
        self.start_all();
    }
}

impl Deref for Mirrored {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

pub const SAMPLE: &str = "192.0.2.7 192.0.2.64/26 203.0.113.5-203.0.113.21 2001:db8:5::/48 3fff::9";

/// The rules that `blindwall list` prints.
#[track_caller]
pub fn listed(cluster: &Cluster) -> Model {
    rules_in(&cluster.admin(&["list"]).ok())
}

/// The rules in what `blindwall list` printed.
#[track_caller]
pub fn rules_in(listing: &str) -> Model {
    let mut model = Model::default();
    for line in listing.lines() {
        let entry = line.split_whitespace().next().expect("a rule starts with its entry");
        let (action, rest) = line.split_once(" list=").expect("a rule names its list");
        let list = rest.split([' ', ']']).next().expect("splitting gives at least one part");
        model.add(list, action.ends_with("allow"), span(entry));
    }
    model
}

/// How many updates of a kind the first server has applied since it started.
pub fn updates(cluster: &Cluster, kind: &str) -> u64 {
    cluster.server(1).metrics().sum("blindwall_updates_total", &[("kind", kind)]) as u64
}

/// Whether the deal in force has a table.
#[track_caller]
pub fn has_table(cluster: &Cluster) -> bool {
    json(&cluster.first_admin(), "status")["table_capacity"].as_u64().unwrap() > 0
}

/// Starts a cluster whose gateway waits long for a verdict, so that a busy machine drops nothing.
#[track_caller]
pub fn start_with_gateway<'a>(builder: Builder<'a>, network: &'a Network) -> Cluster {
    let cluster = builder.network(network).init();
    cluster.gateway(1).configure("lookup_timeout", "\"5s\"");
    cluster.start_all();
    cluster.wait_for_gateways();
    cluster
}

pub fn span(text: &str) -> Span {
    text.parse().unwrap_or_else(|_| panic!("{text:?} is no entry"))
}

pub fn spans(text: &str) -> Vec<Span> {
    text.split_whitespace().map(span).collect()
}

/// One of many single addresses, no two of them neighbours. They are looked up, and never called.
pub fn numbered(number: u32) -> Span {
    IpAddr::from(Ipv4Addr::from_bits(0xf000_0000 + 3 * number)).into()
}

pub fn all_numbered(numbers: Range<u32>) -> Vec<Span> {
    numbers.map(numbered).collect()
}

/// A generator that differs between streams, and repeats from run to run.
pub fn seeded(stream: u64) -> ChaCha8Rng {
    let seed = setting("BLINDWALL_SEED", 1);
    println!("BLINDWALL_SEED={seed}");
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    random.set_stream(stream);
    random
}

/// The folder of real blocklists. Without it a test says what it leaves out, and in CI fails.
pub fn real_lists(what_needs_them: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("BLINDWALL_REAL_LISTS").map(PathBuf::from);
    let folder = folder.filter(|folder| folder.is_dir());
    if folder.is_none() {
        let notice = format!("NOT TESTED: {what_needs_them}: BLINDWALL_REAL_LISTS names no folder");
        assert!(!std::env::var("CI").is_ok_and(|ci| ci == "true"), "{notice}");
        // The harness hides what a passing test prints through `eprintln!`.
        writeln!(std::io::stderr(), "{notice}").expect("cannot write to standard error");
    }
    folder
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.to_lowercase().contains(&word.to_lowercase()), "no {word:?} in:\n{text}");
    }
}

/// Where `packaging/test-tools` puts things.
pub fn tools() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("tools")
}

/// A program that was unpacked there, or else is installed.
#[track_caller]
pub fn tool(name: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = [tools().join("usr/bin")].into_iter().chain(std::env::split_paths(&path));
    let found = folders.map(|folder| folder.join(name)).find(|program| program.exists());
    found.unwrap_or_else(|| panic!("{name} is missing. `make test` installs what the tests need."))
}

/// Adds to `admin.toml` a feed for this list, read from a file, and gives that file.
pub fn add_file_feed(cluster: &Cluster, list: &str, text: &str) -> PathBuf {
    let file = cluster.folder().join(format!("{list}.feed"));
    std::fs::write(&file, text).unwrap();
    add_feed(cluster, &format!("list = {list:?}\nsource = {file:?}"));
    file
}

/// Adds a `[[feed]]` with these settings to `admin.toml`.
pub fn add_feed(cluster: &Cluster, settings: &str) {
    let mut config = std::fs::File::options().append(true).open(cluster.admin_config()).unwrap();
    writeln!(config, "\n[[feed]]\n{settings}").unwrap();
}

/// Whether `blindwall check` finds the address blocked.
#[track_caller]
pub fn is_blocked(cluster: &Cluster, address: &str) -> bool {
    cluster.check(&[address.parse().unwrap()])[0]
}

/// One entry a line.
pub fn as_lines(spans: &[Span]) -> String {
    spans.iter().map(|span| format!("{span}\n")).collect()
}

/// What a command prints with `--json`.
#[track_caller]
pub fn json(member: &blindwall_testbed::Member, line: &str) -> serde_json::Value {
    serde_json::from_str(&member.type_in(&format!("--json {line}")).ok()).unwrap()
}

/// The time as the programs print it. Such texts sort as their times do.
pub fn timestamp() -> String {
    humantime::format_rfc3339_seconds(std::time::SystemTime::now()).to_string()
}

/// Runs a program's `keygen`, and gives the public key.
#[track_caller]
pub fn keygen(program: &str, folder: &std::path::Path) -> String {
    let mut command = std::process::Command::new(blindwall_testbed::binary(program));
    let output = command.arg("keygen").arg(folder).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
}
