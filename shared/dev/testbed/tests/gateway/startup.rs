//! A gateway that cannot do its job says why.

use std::process::{Command, Stdio};

use blindwall_testbed::{Cluster, Network, PATIENCE, binary, holds_within, isolated, wait_until};

use crate::support::wait_until_not_ready;

#[test]
fn bad_settings_and_privileges_are_named() {
    isolated(|| {
        let network = Network::routed();
        let cluster = Cluster::builder().network(&network).init();
        let gateway = cluster.gateway(1);
        assert!(gateway.command().arg("--check").output().unwrap().status.success());

        let mut powerless = network.gateway.command("setpriv");
        powerless.args(["--bounding-set=-net_admin", "--inh-caps=-all"]);
        powerless.arg(binary("blindwall-gateway")).arg("--config").arg(gateway.config());
        assert_refuses(&mut powerless, "CAP_NET_ADMIN");

        gateway.configure("wan", "[]");
        assert_refuses(&mut gateway.command(), "`wan` is empty");
        gateway.configure("wan", "['wan0']");
        gateway.configure("node.key", "'absent.pem'");
        assert_refuses(gateway.command().arg("--check"), "absent.pem");
        gateway.configure("on_failur", "'drop'");
        assert_refuses(gateway.command().arg("--check"), "on_failur");
        assert_eq!(network.gateway.nft("list ruleset"), "");
    });
}

#[test]
fn a_queue_or_a_port_in_use_is_named() {
    isolated(|| {
        let network = Network::routed();
        let cluster = Cluster::builder().network(&network).init();
        let gateway = cluster.gateway(1);
        gateway.start();
        wait_until("the first gateway runs", || gateway.is_healthy());
        assert_refuses(&mut gateway.command(), "queue 7700 is in use");

        gateway.configure("queue", "7701");
        let taken = gateway.metrics_address().to_string();
        assert_refuses(gateway.command().args(["--metrics", &taken]), "cannot serve metrics");
        assert!(gateway.is_healthy());
    });
}

#[test]
fn a_bridge_whose_traffic_would_pass_unseen_is_named() {
    isolated(|| {
        let network = Network::bridged();
        let cluster = Cluster::builder().network(&network).init();
        network.gateway.sysctl("net.bridge.bridge-nf-call-ip6tables", "0");
        for name in [Network::WAN, Network::BRIDGE] {
            cluster.gateway(1).configure("wan", &format!("['{name}']"));
            cluster.gateway(1).start();
            wait_until_not_ready(cluster.gateway(1), "bridge_sysctl", "would pass unseen");
            cluster.gateway(1).kill();
        }
    });
}

#[track_caller]
fn assert_refuses(command: &mut Command, reason: &str) {
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    if !holds_within(PATIENCE, || child.try_wait().unwrap().is_some()) {
        child.kill().unwrap();
    }
    let output = child.wait_with_output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && said.contains(reason), "{}: {said}", output.status);
}
