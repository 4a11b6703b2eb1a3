//! `init`: every machine's folder, made offline.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use blindwall_filter::{Evaluation, Family, Lengths};
use blindwall_mpc::{Csprng, Decoder, SchemeKind};
use blindwall_node::split_address;
use blindwall_protocol::budget::Budget;
use blindwall_protocol::cluster::{Choices, Cluster, Description, FilterKind};
use blindwall_protocol::deal::Holder;
use blindwall_protocol::identity::{Name, PublicKey, Role};
use blindwall_protocol::{Digest, Format};
use rand::RngExt;
use toml::Value;

use super::budget::{Sweep, pace, warn_of_product};
use crate::cli::{
    DecoderChoice, EvaluationChoice, FilterChoice, GatewaySettings, Init, SchemeChoice, Switch,
};
use crate::output::{BadUsage, Form, counted, say, warn};
use crate::setup::{Authority, Machine, program};

/// The first port of servers on one machine.
const SERVER_PORT: u16 = 7401;

/// The first metrics ports. Each further daemon of a role takes the next.
pub const GATEWAY_METRICS_PORT: u16 = 9480;
pub const SERVER_METRICS_PORT: u16 = 9461;

pub fn run(init: &Init, form: Form) -> Result<()> {
    let mut ports = Ports::new(init)?;
    let choices = choices(init)?;
    let addresses = match init.server.is_empty() {
        true => (0..server_count(init, choices.scheme)).map(|_| ports.next(SERVER_PORT)).collect(),
        false => init.server.clone(),
    };

    if !init.server_key.is_empty() {
        check_keys(&init.server_key, addresses.len())?;
    }

    let rng = &mut Csprng::from_os();
    let mut make = |role, count: usize, keys: &[PublicKey]| -> Vec<_> {
        let machine = |index: usize| {
            Machine::new(Name { role, number: index as u16 + 1 }, keys.get(index).copied(), rng)
        };
        (0..count).map(machine).collect()
    };
    let admins = make(Role::Admin, 1, &[]);
    let gateways = make(Role::Gateway, init.gateways.into(), &[]);
    let servers = make(Role::Server, addresses.len(), &init.server_key);
    let authority = Authority::generate(rng);
    let founders =
        admins.iter().chain(&gateways).map(|machine| Holder::of_blank(machine.member.clone()));
    let cluster = Cluster::new(Description {
        format: Format::Second.number(),
        id: Digest(rng.random()),
        choices,
        authority: authority.certificate()?,
        servers: servers.iter().map(|machine| machine.member.clone()).collect(),
        founders: founders.collect(),
    })?;

    let description = serde_json::to_string_pretty(&cluster.description)? + "\n";
    let write = |machine: &Machine, name: &str, settings: &[_]| {
        machine.write(&init.dir.join(name), &authority, &description, &addresses, settings)
    };
    let mut folders = vec![write(&admins[0], "admin", &[])?];
    folders[0].write("authority.key", &authority.key_pem())?;
    for (machine, address) in servers.iter().zip(&addresses) {
        let settings = server_settings(address, ports.next(SERVER_METRICS_PORT))?;
        folders.push(write(machine, &machine.member.name.to_string(), &settings)?);
    }
    for machine in &gateways {
        let settings = gateway_settings(&init.gateway, ports.next(GATEWAY_METRICS_PORT));
        folders.push(write(machine, &machine.member.name.to_string(), &settings)?);
    }
    folders.into_iter().for_each(|folder| folder.keep());

    let names =
        |machines: &[Machine]| Vec::from_iter(machines.iter().map(|machine| machine.member.name));
    let json = serde_json::json!({
        "folder": init.dir.to_string_lossy(),
        "servers": addresses,
        "gateways": names(&gateways),
        "admins": names(&admins),
        "lookup_quorum": cluster.lookup_quorum(),
        "update_quorum": cluster.update_quorum(),
        "withstands": cluster.scheme.withstands(),
        "budget": budget(init),
        "sweep_seconds": Sweep::new(&cluster, budget(init)),
    });
    form.show(&json, || {
        describe(&cluster, budget(init));
        if init.server.is_empty() {
            say_how_to_run(init, servers.len())
        } else {
            say_how_to_deploy(init)
        }
    });
    warn_of_product(&cluster);
    if init.gateway.wan.is_empty() && init.gateways > 0 {
        warn("no --wan was given; set `wan` in each gateway.toml before starting it");
    }
    Ok(())
}

pub fn keygen(dir: &Path, form: Form) -> Result<()> {
    let key = blindwall_node::keygen::keygen(dir)?;
    form.show(&serde_json::json!({ "key": key }), || say(key));
    Ok(())
}

fn check_keys(keys: &[PublicKey], servers: usize) -> Result<()> {
    if keys.len() != servers {
        bail!(BadUsage(format!(
            "there are {servers} servers and {}; give each server's key, in the same order",
            counted(keys.len(), "key")
        )));
    }
    let is_repeated = |index: usize| keys[..index].contains(&keys[index]);
    if let Some(index) = (0..servers).find(|&index| is_repeated(index)) {
        bail!(BadUsage(format!(
            "the key of server {} is given twice; run `keygen` on each server",
            index + 1
        )));
    }
    Ok(())
}

pub fn server_settings(address: &str, metrics: String) -> Result<[(&'static str, Value); 2]> {
    Ok([("listen", listen_address(address)?.to_string().into()), ("metrics", metrics.into())])
}

pub fn gateway_settings(gateway: &GatewaySettings, metrics: String) -> [(&'static str, Value); 3] {
    [
        ("wan", gateway.wan.clone().into()),
        ("on_failure", gateway.on_failure.as_str().into()),
        ("metrics", metrics.into()),
    ]
}

fn choices(init: &Init) -> Result<Choices> {
    let scheme = match (init.scheme, init.passive) {
        (SchemeChoice::Shamir, false) => SchemeKind::Shamir,
        (SchemeChoice::Shamir, true) => SchemeKind::Passive,
        (SchemeChoice::Dual, false) => SchemeKind::Dual,
        (SchemeChoice::Additive, false) => SchemeKind::Additive,
        (_, true) => bail!("--passive is a variant of shamir; leave it out, or leave out --scheme"),
    };
    let lengths = |given: &Option<Vec<u8>>, family| {
        given.clone().unwrap_or_else(|| Lengths::default().of(family).to_vec())
    };
    Ok(Choices {
        scheme,
        threshold: init
            .threshold
            .unwrap_or_else(|| scheme.default_threshold(server_count(init, scheme))),
        decoder: match init.decoder {
            DecoderChoice::BerlekampWelch => Decoder::BerlekampWelch,
            DecoderChoice::Combinational => Decoder::Combinational,
        },
        evaluation: match init.evaluation {
            EvaluationChoice::Sum => Evaluation::Sum,
            EvaluationChoice::Product => Evaluation::Product,
        },
        agreement: init
            .agreement
            .map_or(scheme == SchemeKind::Shamir, |switch| switch == Switch::On),
        filter: match init.filter {
            FilterChoice::Auto => FilterKind::Auto,
            FilterChoice::Bloom => FilterKind::Bloom,
        },
        capacity: init.capacity,
        false_positive_rate: init.false_positive_rate,
        budget: Some(budget(init)),
        approvals: Some(init.approvals).filter(|&count| count > 1),
        lengths: Lengths::new(
            lengths(&init.ipv4_lengths, Family::V4),
            lengths(&init.ipv6_lengths, Family::V6),
        )?,
    })
}

fn budget(init: &Init) -> Budget {
    Budget { rate: init.budget, burst: init.burst }
}

fn server_count(init: &Init, scheme: SchemeKind) -> u8 {
    match init.server.len() {
        0 => init.servers.unwrap_or(scheme.default_parties()),
        named => named.try_into().unwrap_or(u8::MAX),
    }
}

/// A loopback address exactly, and otherwise every interface, since the address may be a NAT's.
fn listen_address(address: &str) -> Result<SocketAddr> {
    let (host, port) = split_address(address).context("a server's address is not HOST:PORT")?;
    let ip = match host.parse::<IpAddr>() {
        Ok(ip) if ip.is_loopback() => ip,
        Ok(IpAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
        _ if host == "localhost" => Ipv4Addr::LOCALHOST.into(),
        _ => Ipv4Addr::UNSPECIFIED.into(),
    };
    Ok(SocketAddr::new(ip, port))
}

/// Hands out loopback ports, none twice.
struct Ports {
    taken: HashSet<u16>,
    /// Whether the daemons will run here, so that this machine's busy ports matter.
    local: bool,
}

impl Ports {
    fn new(init: &Init) -> Result<Self> {
        let (mut taken, mut seen) = (HashSet::new(), HashSet::new());
        for address in &init.server {
            let (_, port) = split_address(address).ok_or_else(|| {
                BadUsage(format!("{address:?} is not HOST:PORT, such as s1.example:7401"))
            })?;
            ensure!(
                seen.insert(address),
                "{address} is named twice; each server needs an address of its own"
            );
            taken.insert(port);
        }
        Ok(Self { taken, local: init.server.is_empty() })
    }

    fn next(&mut self, first: u16) -> String {
        let free = |port: &u16| !(self.taken.contains(port) || self.local && is_busy(*port));
        let port = (first..u16::MAX).find(free).unwrap_or(first);
        self.taken.insert(port);
        format!("127.0.0.1:{port}")
    }
}

fn is_busy(port: u16) -> bool {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .is_err_and(|error| error.kind() == std::io::ErrorKind::AddrInUse)
}

fn describe(cluster: &Cluster, budget: Budget) {
    let servers = cluster.scheme.parties();
    say(format_args!("Made a cluster of {servers} servers. What it withstands:"));
    cluster.scheme.withstands().iter().for_each(|sentence| say(format_args!("  - {sentence}")));
    say(format_args!(
        "  - As configured, verdicts need {} of them up, and updates {}.",
        cluster.lookup_quorum(),
        cluster.update_quorum()
    ));
    say(format_args!(
        "  - The log of updates tolerates {}.",
        counted((servers - 1) / 3, "faulty server")
    ));
    say(match cluster.scheme.repair() {
        Some(_) => "  - A server that loses its shares rebuilds them from its peers.",
        None => "  - If a server loses its shares, lookups stop until you run `blindwall reshare`.",
    });
    say(format_args!(
        "  - A gateway may ask about {}, and save up {}. {}",
        pace(budget.rate),
        budget.burst,
        Sweep::new(cluster, budget).sentence()
    ));
}

fn say_how_to_run(init: &Init, servers: usize) {
    let dir = quoted(&init.dir);
    let sudo = sudo();
    say(
        "\nEvery server is on this machine, which is good for a trial but keeps no secret from it. To start:",
    );
    (1..=servers).for_each(|id| {
        say(format_args!("  {sudo}blindwall-server --config {dir}/server-{id}/server.toml &"))
    });
    say(match sudo {
        "" => format!("  export BLINDWALL_CONFIG={dir}/admin/admin.toml\n  blindwall load FILE"),
        _ => format!("  sudo blindwall --config {dir}/admin/admin.toml load FILE"),
    });
    if init.gateways > 0 {
        say(format_args!("  sudo blindwall-gateway --config {dir}/gateway-1/gateway.toml"));
    }
}

fn say_how_to_deploy(init: &Init) {
    say(
        "\nWith each role's package installed, copy each folder to its machine and start it there:",
    );
    for (index, address) in init.server.iter().enumerate() {
        let host = split_address(address).map_or("", |(host, _)| host);
        say(deployment(&init.dir.join(format!("server-{}", index + 1)), Role::Server, host));
    }
    (1..=init.gateways).for_each(|id| {
        say(deployment(
            &init.dir.join(format!("gateway-{id}")),
            Role::Gateway,
            &format!("GATEWAY-{id}"),
        ))
    });
    let admin = quoted(&init.dir.join("admin"));
    say(format_args!(
        "\nThen, on this machine:\n  sudo cp -rT {admin} /etc/blindwall/admin\n  sudo blindwall status\n  sudo blindwall load FILE"
    ));
    say(match init.server_key.is_empty() {
        true => format!(
            "\nBack each folder up apart from the others, and delete {}: together they hold every key.",
            quoted(&init.dir)
        ),
        false => format!(
            "\nThe servers' folders hold no secret, and go beside the keys that `keygen` made. Back the admin's up, and delete {}.",
            quoted(&init.dir)
        ),
    });
}

/// The commands that put a folder to work on its machine.
pub fn deployment(folder: &Path, role: Role, host: &str) -> String {
    let role = program(role);
    let start = if role == Role::Admin {
        "blindwall status".into()
    } else {
        format!("systemctl enable --now blindwall-{role}")
    };
    format!(
        "  {}tar -C {} -c . | ssh root@{host} 'tar -C /etc/blindwall/{role} -xo && {start}'",
        sudo(),
        quoted(folder)
    )
}

/// What a printed command needs in front to read the folders that this one wrote. Under `sudo` they
/// are root's, and the operator's shell is not.
fn sudo() -> &'static str {
    if std::env::var_os("SUDO_USER").is_some_and(|user| user != "root") { "sudo " } else { "" }
}

/// A path as a shell reads it back.
fn quoted(path: &Path) -> String {
    let path = path.display().to_string();
    let plain = path.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if plain { path } else { format!("'{}'", path.replace('\'', r"'\''")) }
}
