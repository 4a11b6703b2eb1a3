//! JSON fields, routes and metrics, as a running cluster shows them.

use std::fs;

use blindwall_testbed::{
    Cluster, Daemon, Family, Network, PATIENCE, Programs, Protocol, holds_within,
};
use minreq::Method;
use serde_json::Value;

use super::Facts;
use crate::{configure_gateway, path_in};

/// Labels whose values are a fixed set of words, which queries rely on.
const WORD_LABELS: [&str; 5] = ["kind", "outcome", "phase", "reason", "verdict"];

/// Enough IPv6 peers to use up a server's burst of probes twice over.
const CALLERS: u64 = 800;

/// Runs a cluster through health and failure, so that every optional field and series appears.
pub fn observe(programs: &Programs) -> Facts {
    let network = Network::routed();
    let cluster = Cluster::builder().programs(programs).colocated().network(&network).init();
    let audit_log = configure_gateway(&cluster);
    let gateway = cluster.gateway(1);
    let server = cluster.server(1);
    server.configure("probes_per_second", "1");
    cluster.start_all();

    let mut facts = Facts::new();
    let inspect = cluster.admin(&["inspect", "-", "--json"]);
    let list: String = (1..30).map(|host| format!("10.0.0.{host}\n")).collect();
    json(&mut facts, "inspect", &inspect.stdin(list + "192.0.2.999\n").ok());
    metrics(&mut facts, "admin", &sync_a_feed(&cluster));
    cluster.wait_for_gateways();
    let status = || cluster.admin(&["status", "--json"]).run().stdout;
    json(&mut facts, "status", &status());
    routes(&mut facts, "gateway", gateway, &["/", "/metrics", "/healthz", "/readyz"]);
    routes(&mut facts, "server", server, &["/metrics", "/healthz", "/readyz"]);

    for caller in (0..CALLERS).map(|number| network.stranger(number)) {
        assert!(caller.reaches(&network.inside(Family::V6), Protocol::Udp));
    }
    metrics(&mut facts, "gateway", &gateway.metrics().text);
    metrics(&mut facts, "server", &server.metrics().text);

    cluster.servers().iter().for_each(Daemon::kill);
    json(&mut facts, "status", &status());
    holds_within(PATIENCE, || !gateway.is_ready());
    routes(&mut facts, "gateway without servers", gateway, &["/healthz", "/readyz"]);
    gateway.stop();
    fs::read_to_string(audit_log).unwrap().lines().for_each(|line| json(&mut facts, "audit", line));
    facts
}

/// Returns the admin's `metrics_file`.
fn sync_a_feed(cluster: &Cluster) -> String {
    let config = fs::read_to_string(cluster.admin_config()).unwrap();
    let feed = "[[feed]]\nlist = 'feeds'\nsource = 'feed.txt'";
    let config = format!("metrics_file = 'feeds.prom'\n{config}\n{feed}");
    fs::write(cluster.admin_config(), config).unwrap();
    fs::write(path_in(cluster, "admin/feed.txt"), "192.0.2.7\n").unwrap();
    cluster.admin(&["sync"]).ok();
    fs::read_to_string(path_in(cluster, "admin/feeds.prom")).unwrap()
}

fn json(facts: &mut Facts, document: &str, text: &str) {
    let value = serde_json::from_str(text).unwrap_or_else(|_| panic!("{document} gave {text:?}"));
    fields(facts, &format!("json {document} $"), &value);
}

/// Notes the type of a value, and of everything in it.
fn fields(facts: &mut Facts, path: &str, value: &Value) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "float",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(elements) => {
            elements.iter().for_each(|element| fields(facts, &format!("{path}[]"), element));
            "array"
        }
        Value::Object(members) => {
            members.iter().for_each(|(key, value)| fields(facts, &format!("{path}.{key}"), value));
            "object"
        }
    };
    facts.insert(format!("{path} {kind}"));
}

/// Notes each route's status and media type.
fn routes(facts: &mut Facts, role: &str, daemon: &Daemon, paths: &[&str]) {
    for path in paths {
        for method in [Method::Get, Method::Head] {
            let url = format!("http://{}{path}", daemon.metrics_address());
            let request = minreq::Request::new(method.clone(), url).with_timeout(30);
            let response = daemon.host().run(|| request.send()).unwrap();
            let media = response.headers["content-type"].split(';').next().unwrap();
            facts.insert(format!("route {role} {method} {path} {} {media}", response.status_code));
        }
    }
}

/// Notes each metric's type, each label of its series, and the values of the [`WORD_LABELS`].
fn metrics(facts: &mut Facts, role: &str, text: &str) {
    for line in text.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            facts.insert(format!("metric {role} {name_and_type}"));
        }
        let Some((name, rest)) = line.split_once('{').filter(|_| !line.starts_with('#')) else {
            continue;
        };
        let (labels, _) = rest.rsplit_once('}').unwrap();
        for label in labels.split(',') {
            let (key, _) = label.split_once('=').unwrap();
            let pinned = if WORD_LABELS.contains(&key) { label } else { key };
            facts.insert(format!("metric {role} {name}{{{pinned}}}"));
        }
    }
}
