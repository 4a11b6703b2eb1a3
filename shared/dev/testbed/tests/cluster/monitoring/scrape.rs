//! Prometheus, with the packaged configuration, against a cluster that carries traffic.

use std::fs;
use std::path::Path;
use std::process::{Child, Command};

use blindwall_testbed::{
    Cluster, Fault, Host, Member, Network, PATIENCE, Running, holds_within, isolated, wait_until,
};
use serde_json::Value;

use super::{LIAR, dashboard, read, repository, run, send_traffic, start};
use crate::support::tool;

const PROMETHEUS: &str = "127.0.0.1:9090";
/// As in the packaged configuration.
const EXPORTER: &str = "127.0.0.1:9100";

#[test]
fn prometheus_finds_data_for_every_panel_and_alert_and_names_a_liar() {
    isolated(|| {
        let network = Network::routed();
        let (cluster, host) = (start(&network), &network.gateway);
        let folder = cluster.folder().join("admin");
        let partner = cluster.contributor("cert");
        partner.run(&["add", "240.0.0.8"]).ok();
        let _watcher = start_watcher(&cluster, &folder);
        let _exporter = start_exporter(host, &folder);
        let _prometheus = start_prometheus(&cluster, host, &folder);
        wait_until("six targets are scraped", || values(host, "sum(up)") == [6.0]);
        // An update between two scrapes, for the panels about updates.
        cluster.admin(&["add", "240.0.0.9"]).ok();

        let mut lacking = [panel_queries(), alert_series(host)].concat();
        holds_within(PATIENCE, || {
            send_traffic(&network);
            lacking.retain(|query| values(host, query).iter().all(|value| value.is_nan()));
            lacking.is_empty()
        });
        assert!(lacking.is_empty(), "no data for {lacking:#?}");
        for daemon in [cluster.gateway(1), cluster.server(1)] {
            check_metrics(&daemon.metrics().text);
        }
        check_metrics(&fs::read_to_string(folder.join("blindwall.prom")).unwrap());

        withhold_the_key(&network, &partner);

        let named = r#"ALERTS{alertname="BlindwallServerLying", alertstate="firing"}"#;
        assert_eq!(query(host, named), [Value::Null; 0]);
        cluster.server(LIAR).restart_with(Fault::Lie);
        wait_until("the alert fires", || {
            send_traffic(&network);
            !query(host, named).is_empty()
        });
        assert_eq!(labels(host, named, "server"), [LIAR.to_string()]);
        let mismatch = r#"ALERTS{alertname="BlindwallVaultMismatch", vault="cert"}"#;
        wait_until("its shares of the vault do not fit either", || {
            send_traffic(&network);
            labels(host, mismatch, "server") == [LIAR.to_string()]
        });
        for rule in rules(host) {
            assert_eq!(rule["health"], "ok", "{rule}");
        }
    });
}

/// Has the owner shut the gateway out of its vault for a while, which raises that vault's alert alone.
fn withhold_the_key(network: &Network, partner: &Member) {
    let host = &network.gateway;
    let path = partner.folder().join("admin.toml");
    let trusting = fs::read_to_string(&path).unwrap();
    fs::write(&path, format!("trusted_gateways = []\n{trusting}")).unwrap();
    partner.run(&["reshare"]).ok();
    let missing = r#"ALERTS{alertname="BlindwallVaultKeyMissing"}"#;
    wait_until("the alert names the vault", || labels(host, missing, "vault") == ["cert"]);
    // A busy machine can start these two, for minutes.
    let others = r#"ALERTS{alertname!~"Blindwall(SlowLookups|LookupsFailing)"}"#;
    wait_until("no other alert is pending", || {
        labels(host, others, "alertname") == ["BlindwallVaultKeyMissing"]
    });

    fs::write(&path, trusting).unwrap();
    partner.run(&["add", "240.0.0.7"]).ok();
    wait_until("any update ends the alert", || query(host, missing).is_empty());
}

/// Runs `sync --watch` on a feed, with its metrics in that folder.
fn start_watcher(cluster: &Cluster, folder: &Path) -> Running {
    let config = fs::read_to_string(cluster.admin_config()).unwrap();
    let feed = "[[feed]]\nlist = 'partners'\nsource = 'partners.txt'";
    let config = format!("metrics_file = 'blindwall.prom'\n{config}\n{feed}\n");
    fs::write(cluster.admin_config(), config).unwrap();
    fs::write(folder.join("partners.txt"), "240.0.0.1\n").unwrap();
    cluster.admin(&["sync"]).ok();
    cluster.admin(&["sync", "--watch"]).spawn()
}

/// Serves the watcher's metrics.
fn start_exporter(host: &Host, folder: &Path) -> Service {
    let arguments = format!(
        "--web.listen-address={EXPORTER} --collector.disable-defaults --collector.textfile \
         --collector.textfile.directory=."
    );
    Service::start(host, folder, "prometheus-node-exporter", &arguments)
}

/// Only the intervals and the daemons' addresses differ from what is packaged.
fn start_prometheus(cluster: &Cluster, host: &Host, folder: &Path) -> Service {
    let mut config = read("packaging/prometheus/prometheus.yml").replace(": 15s", ": 1s");
    for daemon in cluster.servers().iter().chain([cluster.gateway(1)]) {
        let settings: toml::Table = fs::read_to_string(daemon.config()).unwrap().parse().unwrap();
        let default = settings["metrics"].as_str().unwrap();
        assert!(config.contains(default), "`init` chose {default}, which is not scraped");
        config = config.replace(default, &daemon.metrics_address().to_string());
    }
    fs::write(folder.join("prometheus.yml"), config).unwrap();
    let alerts = "blindwall-alerts.yml";
    fs::copy(repository("packaging/prometheus").join(alerts), folder.join(alerts)).unwrap();
    let arguments = format!(
        "--web.listen-address={PROMETHEUS} --config.file=prometheus.yml --storage.tsdb.path=tsdb"
    );
    let prometheus = Service::start(host, folder, "prometheus", &arguments);
    wait_until("Prometheus is ready", || {
        let ready = minreq::get(format!("http://{PROMETHEUS}/-/ready")).with_timeout(5);
        host.run(|| ready.send()).is_ok_and(|response| response.status_code == 200)
    });
    prometheus
}

fn panel_queries() -> Vec<String> {
    let dashboard = dashboard();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries: Vec<_> = panels
        .filter(|panel| panel["type"] != "row")
        .flat_map(|panel| panel["targets"].as_array().unwrap())
        .map(|target| target["expr"].as_str().unwrap().replace("$__rate_interval", "5m"))
        .collect();
    assert!(queries[0].contains("blindwall_lookup_duration_seconds"), "latency comes first");
    queries
}

/// The selectors in the alerts. A healthy cluster gives their whole expressions no data.
fn alert_series(host: &Host) -> Vec<String> {
    let selectors = |rule: Value| {
        let expression = rule["query"].as_str().unwrap();
        let starts = expression.match_indices("blindwall_").chain(expression.match_indices("up{"));
        let selectors =
            Vec::from_iter(starts.map(|(at, _)| selector(&expression[at..]).to_owned()));
        assert!(!selectors.is_empty(), "no series in {expression}");
        selectors
    };
    rules(host).into_iter().flat_map(selectors).collect()
}

/// The metric's name that the text starts with, and any labels after it.
fn selector(text: &str) -> &str {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_lowercase() || c == '_');
    let labels = if rest.starts_with('{') { rest.find('}').unwrap() + 1 } else { 0 };
    &text[..text.len() - rest.len() + labels]
}

/// Requires that promtool finds nothing amiss, and that the manual has every metric of ours.
fn check_metrics(text: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    run(Command::new(tool("promtool")).args(["check", "metrics"]).stdin(file.reopen().unwrap()));
    let manual = read("docs/monitoring.md");
    let names = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")).map(selector);
    for name in names.filter(|name| !name.starts_with("process_")) {
        assert!(manual.contains(&format!("| `{name}` |")), "the manual lacks {name}");
    }
}

fn rules(host: &Host) -> Vec<Value> {
    api(host, "rules")["groups"][0]["rules"].as_array().unwrap().clone()
}

fn values(host: &Host, expression: &str) -> Vec<f64> {
    let value = |series: &Value| series["value"][1].as_str().unwrap().parse().unwrap();
    query(host, expression).iter().map(value).collect()
}

/// One label's value in each series of the result.
fn labels(host: &Host, expression: &str, label: &str) -> Vec<String> {
    let value = |series: &Value| series["metric"][label].as_str().unwrap().to_owned();
    query(host, expression).iter().map(value).collect()
}

fn query(host: &Host, expression: &str) -> Vec<Value> {
    let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
    api(host, &format!("query?query={encoded}"))["result"].as_array().unwrap().clone()
}

fn api(host: &Host, path: &str) -> Value {
    let request = minreq::get(format!("http://{PROMETHEUS}/api/v1/{path}")).with_timeout(30);
    let response = host.run(|| request.send()).unwrap();
    let mut reply: Value = serde_json::from_slice(response.as_bytes()).unwrap();
    assert_eq!(reply["status"], "success", "{reply}");
    reply["data"].take()
}

/// A program that ends when dropped, or with the test. Its log is shown if the test fails.
struct Service(Child);

impl Service {
    fn start(host: &Host, folder: &Path, program: &str, arguments: &str) -> Self {
        let mut command = host.command("setpriv");
        command.arg("--pdeathsig=KILL").arg(tool(program)).args(arguments.split(' '));
        Self(command.current_dir(folder).spawn().unwrap())
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}
