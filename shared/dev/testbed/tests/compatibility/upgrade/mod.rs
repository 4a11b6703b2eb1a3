//! `make test-upgrade`: from release 1 to this build, one machine at a time, as the manual says.
//!
//! Packets flow throughout, and two admins make updates: the first with release 1's program until
//! its own turn comes, and the second with this build's from the start. The last step is
//! `blindwall upgrade`.

mod traffic;
mod updates;

use std::thread;

use blindwall_testbed::{Cluster, Daemon, Network, Programs};

use self::traffic::Traffic;
use self::updates::Updates;
use crate::{configure_gateway, isolated_on_request, release_1};

#[test]
#[ignore = "needs release 1's programs; `make test-upgrade` builds them and runs it"]
fn a_running_cluster_upgrades_one_machine_at_a_time() {
    isolated_on_request(|| {
        let old = release_1();
        let new = Programs::current();
        let network = Network::routed();
        let mut cluster = Cluster::builder().programs(&old).network(&network).init();
        let audit_log = configure_gateway(&cluster);
        cluster.start_all();
        cluster.load(traffic::LIST, [traffic::listed_callers(&network)]).ok();
        let mut updates = Updates::new(&cluster, &network);
        cluster.wait_for_gateways();

        let traffic = Traffic::new(&network);
        traffic.run_during(|| {
            updates.patch(&cluster);
            updates.deal(&cluster);
            updates.verify(&cluster);
            for (id, server) in (1..).zip(cluster.servers()) {
                assert_too_early(&cluster, &server.name());
                upgrade_server(&cluster, server, id % 2 == 1, &mut updates);
                println!("{} is upgraded", server.name());
            }
            assert_too_early(&cluster, "gateway-1");
            upgrade_gateway(&cluster, &traffic, &mut updates);
            println!("the gateway is upgraded");

            cluster.install_on_admin(&new);
            updates.patch(&cluster);
            updates.deal(&cluster);
            updates.verify(&cluster);
            println!("the admin is upgraded");

            upgrade_format(&cluster, &mut updates);
            assert_locked_out(&cluster, &old, &updates);
            println!("the format is upgraded");
        });

        cluster.gateway(1).stop();
        print!("the audit log of both gateways: {}", cluster.admin(&["audit", &audit_log]).ok());
        println!("{} updates, none lost; {traffic}", updates.count());
    });
}

/// Requires that `blindwall upgrade` names a machine that still runs release 1, and changes nothing.
fn assert_too_early(cluster: &Cluster, outdated: &str) {
    let version = cluster.status().version;
    let upgrade = cluster.admin_with(&Programs::current(), &["upgrade"]);
    let error = upgrade.refused();
    assert!(error.contains(&format!("{outdated} is too old")), "{error}");
    let upgraded = cluster.servers().iter().map(Daemon::name).take_while(|name| name != outdated);
    upgraded.for_each(|name| assert!(!error.contains(&name), "{error}"));
    assert_eq!(cluster.status().version, version);
}

/// Runs `blindwall upgrade` in the midst of patches, with timed rules pending.
fn upgrade_format(cluster: &Cluster, updates: &mut Updates) {
    thread::scope(|scope| {
        scope.spawn(|| updates.patch(cluster));
        assert!(cluster.admin(&["upgrade"]).ok().contains("upgraded to format 2"));
    });
    updates.verify(cluster);
    cluster.admin(&["budget", "gateway-1", "1000"]).ok();
    updates.patch(cluster);
    updates.deal(cluster);
    updates.verify(cluster);
}

/// Release 1's admin can then neither read nor change anything.
fn assert_locked_out(cluster: &Cluster, old: &Programs, updates: &Updates) {
    let commands = [&["check", "192.0.2.7"][..], &["list"], &["add", "192.0.2.7"], &["reshare"]];
    for command in commands.map(|command| cluster.admin_with(old, command).spawn()) {
        assert_eq!(command.wait().expect(1).stdout, "");
    }
    updates.verify(cluster);
}

/// Stops and starts a server in the midst of patches. While it is down, every verdict needs all the
/// others, old and new. If it misses a deal too, it must rebuild its shares from those.
fn upgrade_server(cluster: &Cluster, server: &Daemon, misses_a_deal: bool, updates: &mut Updates) {
    thread::scope(|scope| {
        scope.spawn(|| updates.patch(cluster));
        assert!(server.stop().success());
    });
    if misses_a_deal {
        updates.deal(cluster);
    }
    thread::scope(|scope| {
        scope.spawn(|| updates.patch(cluster));
        start_upgraded(server);
    });
    updates.verify(cluster);
    let repairs = server.metrics().sum("blindwall_repairs_total", &[("outcome", "done")]);
    assert_eq!(repairs > 0.0, misses_a_deal, "whether {} rebuilt its shares", server.name());
    updates.deal(cluster);
    updates.verify(cluster);
}

fn upgrade_gateway(cluster: &Cluster, traffic: &Traffic, updates: &mut Updates) {
    let gateway = cluster.gateway(1);
    traffic.excusing_new_flows(|| {
        assert!(gateway.stop().success());
        updates.patch(cluster);
        traffic.wait_for_open_flows();
        start_upgraded(gateway);
    });
    updates.verify(cluster);
    updates.patch(cluster);
    updates.deal(cluster);
    updates.verify(cluster);
}

fn start_upgraded(daemon: &Daemon) {
    let program = |daemon: &Daemon| std::fs::canonicalize(daemon.command().get_program()).unwrap();
    let old = program(daemon);
    daemon.install(&Programs::current());
    assert_ne!(program(daemon), old, "BLINDWALL_RELEASE_1 names this very build");
    daemon.start();
    daemon.wait_until_ready();
}
