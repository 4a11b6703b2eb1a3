//! Partners' vaults at the gateway.

use std::fs;
use std::path::PathBuf;

use blindwall_testbed::{
    Daemon, Endpoint, Family, Flow, Member, Protocol, SILENCE, isolated, wait_until,
};

use crate::site::*;
use crate::support::*;

/// Makes a vault that blocks these peers, and waits until the gateway enforces it.
fn partner<'a>(site: &'a Site, vault: &str, blocked: &[&Endpoint]) -> Member<'a> {
    let partner = site.cluster.contributor(vault);
    for peer in blocked {
        partner.run(&["add", &peer.to_string()]).ok();
    }
    wait_until_in_state(site, vault, "enforced");
    let inside = site.network.inside(Family::V4);
    blocked.last().unwrap().wait_until_dropped(&inside, Protocol::Udp);
    partner
}

fn of_vault(site: &Site, metric: &str, vault: &str) -> f64 {
    site.gateway().metrics().sum(&format!("blindwall_vault_{metric}"), &[("vault", vault)])
}

#[track_caller]
fn wait_until_in_state(site: &Site, vault: &str, state: &str) {
    let labels = [("vault", vault), ("state", state)];
    wait_until(&format!("{vault} is {state}"), || {
        site.gateway().metrics().sum("blindwall_vault_state", &labels) == 1.0
    });
}

/// What `why` prints after each address.
fn why(site: &Site, peers: &[&Endpoint]) -> Vec<String> {
    let input: String = peers.iter().map(|peer| format!("{peer}\n")).collect();
    let (_, printed, _) = run(site.gateway(), &["why", "-"], &input);
    printed.lines().map(|line| line.split_once(' ').unwrap().1.to_owned()).collect()
}

#[test]
fn a_partners_vault_blocks_by_name_until_main_overrules_it() {
    isolated(|| {
        let audit = [("audit_log", "'audit.log'"), ("audit_addresses", "true")];
        let site = Site::start(&[audit[0], audit[1], ("log_blocked", "100")]);
        let [friend, foe, inside] = site.cast();
        let [suspect, later] = [2, 3].map(|index| site.network.peer(Family::V4, index));
        let cert = partner(&site, "cert", &[&foe, &suspect]);

        assert_dropped(&[(&suspect, &inside), (&inside, &suspect)]);
        assert_reach(&[(&friend, &inside)]);
        let blocked = of_vault(&site, "blocked_packets_total", "cert");
        assert!(blocked > 0.0 && of_vault(&site, "blocked_packets_total", "main") == 0.0);
        assert!(site.gateway().get("/").unwrap().1.contains("<td>cert<td>enforced"));
        wait_until_logged(site.gateway(), &format!("blocked peer={suspect} vault=cert"));
        let words = ["allowed", "blocked main cert", "blocked cert"];
        assert_eq!(why(&site, &[&friend, &foe, &suspect]), words);

        let mut bystanders = open_flows(&friend, &inside);
        let mut flows = open_flows(&later, &inside);
        let rechecks = site.metric("flow_rechecks_total");
        let version = of_vault(&site, "list_version", "cert");
        cert.run(&["add", &later.to_string()]).ok();
        wait_until_stopped(&mut flows);
        assert_eq!(site.metric("flow_rechecks_total"), rechecks, "a ban disturbed other flows");
        wait_until("the version is shown", || of_vault(&site, "list_version", "cert") > version);

        site.cluster.admin(&["add", "--allow", &later.to_string()]).ok();
        wait_until("the same UDP flow passes", || flows[1].echoes(SILENCE));
        assert_reach(&[(&later, &inside)]);
        assert_eq!(why(&site, &[&later]), ["allowed"]);
        site.cluster.admin(&["remove", "--allow", &later.to_string()]).ok();
        wait_until_stopped(&mut flows[1..]);
        assert_carry_on(&mut bystanders);

        assert!(site.gateway().stop().success());
        let log = site.gateway().folder().join("audit.log");
        site.cluster.admin(&["audit".as_ref(), log.as_os_str()]).ok();
        let names_the_vault = |line: &str| {
            let line: serde_json::Value = serde_json::from_str(line).unwrap();
            let decision = &line["record"]["event"]["decision"];
            decision["outcome"]["vault"] == "cert"
                && decision["addresses"][0] == suspect.to_string()
                && decision["listed"][0] == true
        };
        assert!(fs::read_to_string(log).unwrap().lines().any(names_the_vault));
    });
}

#[test]
fn the_roster_and_the_settings_choose_the_vaults_for_open_flows_too() {
    isolated(|| {
        let site = Site::start(&[]);
        let [_, foe, inside] = site.cast();
        let suspect = site.network.peer(Family::V4, 2);
        let mut flows = [(&suspect, &inside), (&inside, &suspect)]
            .map(|(from, to)| Flow::open(from, to, Protocol::Udp));
        let wait_until_free = |flows: &mut [Flow]| {
            flows
                .iter_mut()
                .for_each(|flow| wait_until("the flow passes", || flow.echoes(SILENCE)));
        };
        let admin = |command| drop(site.cluster.admin(&["vault", command, "cert"]).ok());
        partner(&site, "cert", &[&suspect]);
        wait_until_stopped(&mut flows);

        admin("suspend");
        wait_until_free(&mut flows);
        wait_until_in_state(&site, "cert", "suspended");
        admin("resume");
        wait_until_stopped(&mut flows);

        site.reconfigure(&[("vaults", "['main', 'crt']")]);
        wait_until_free(&mut flows);
        wait_until_in_state(&site, "cert", "left_out");
        wait_until_warned(site.gateway(), "unknown_vault", "`vaults` names crt");
        site.reconfigure(&[("vaults", "['cert']")]);
        wait_until_stopped(&mut flows);
        assert_reach(&[(&foe, &inside)]);

        site.reconfigure(&[("vaults", "['main']"), ("monitor_vaults", "['cert']")]);
        assert_reach(&[(&suspect, &inside)]);
        assert_dropped(&[(&foe, &inside)]);
        assert_eq!(of_vault(&site, "would_block_packets_total", "cert"), 3.0);
        let seen = site.gateway().get("/would-block").unwrap().1;
        assert!(
            seen.starts_with(&format!("{suspect} # flows=3 ")) && seen.ends_with(" vault=cert\n")
        );
        assert_eq!(why(&site, &[&suspect, &foe]), ["allowed", "blocked main"]);

        site.reconfigure(&[("vaults", "['main', 'cert']"), ("monitor_vaults", "[]")]);
        wait_until_stopped(&mut flows);
        admin("delete");
        wait_until_free(&mut flows);
        wait_until("its metrics end", || !site.gateway().metrics().text.contains("\"cert\""));
    });
}

#[test]
fn a_gateway_enrolled_after_a_partners_last_update_is_not_ready_until_its_next() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        let suspect = site.network.peer(Family::V4, 2);
        let cert = partner(&site, "cert", &[&suspect]);

        let folder = site.cluster.folder().join("gateway-2");
        site.cluster.admin(&["enroll".as_ref(), "gateway".as_ref(), folder.as_os_str()]).ok();
        site.gateway().kill();
        for file in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            if file.file_name() != "gateway.toml" {
                fs::rename(file.path(), site.gateway().folder().join(file.file_name())).unwrap();
            }
        }
        site.gateway().start();
        wait_until_not_ready(site.gateway(), "vault_key", "the vault cert is not enforced");
        assert_reach(&[(&friend, &inside)]);
        assert_dropped(&[(&foe, &inside)]);
        let mut flows = open_flows(&suspect, &inside);
        assert_eq!(why(&site, &[&suspect, &foe]), ["allowed", "blocked main"]);

        site.reconfigure(&[("vaults", "['main']")]);
        site.gateway().wait_until_ready();
        site.reconfigure(&[("vaults", "['main', 'cert']")]);
        wait_until_not_ready(site.gateway(), "vault_key", "make any update");

        cert.run(&["add", "192.0.2.7"]).ok();
        site.gateway().wait_until_ready();
        wait_until_stopped(&mut flows);
    });
}

#[test]
fn a_vault_whose_shares_are_lost_changes_no_other_vaults_verdict() {
    // One server's shares are too few to repair the others'.
    let hide_or_restore = |servers: &[Daemon]| {
        for server in &servers[1..] {
            let [shares, hidden] = [shares_of(server), server.folder().join("hidden")];
            if hidden.exists() {
                fs::remove_dir_all(&shares).ok();
                fs::rename(hidden, shares).unwrap();
            } else {
                fs::rename(shares, hidden).unwrap();
            }
        }
    };
    isolated(|| spoil_a_vault(hide_or_restore, "too few servers have its shares"));
}

#[test]
fn a_vault_whose_shares_disagree_changes_no_other_vaults_verdict() {
    let swap_in_pairs = |servers: &[Daemon]| {
        for pair in servers.chunks(2) {
            let [one, two] = [&pair[0], &pair[1]].map(shares_of);
            let aside = pair[0].folder().join("aside");
            for (from, to) in [(&one, &aside), (&two, &one), (&aside, &two)] {
                fs::rename(from, to).unwrap();
            }
        }
    };
    isolated(|| spoil_a_vault(swap_in_pairs, "its lookups fail"));
}

fn shares_of(server: &Daemon) -> PathBuf {
    server.data().join("vaults/cert")
}

/// Tries both policies. `toggle` spoils `cert` on stopped servers, and mends it the second time.
fn spoil_a_vault(toggle: impl Fn(&[Daemon]), cause: &str) {
    let site = Site::start(&[]);
    let [friend, foe, inside] = site.cast();
    let [banks, certs, spared, newcomer, another] =
        [2, 3, 4, 5, 6].map(|index| site.network.peer(Family::V4, index));
    let bank = partner(&site, "bank", &[&spared, &banks]);
    partner(&site, "cert", &[&certs]);
    site.cluster.admin(&["add", "--allow", &spared.to_string()]).ok();

    let restart_servers = || {
        site.cluster.wait_until_all_ok();
        site.cluster.servers().iter().for_each(Daemon::kill);
        toggle(site.cluster.servers());
        site.cluster.servers().iter().for_each(Daemon::start);
        site.cluster.wait_until_all_ok();
    };
    site.gateway().kill();
    restart_servers();
    site.gateway().start();
    wait_until("the gateway finds out", || {
        burst(&friend, &inside, 1);
        site.gateway().get("/readyz").is_some_and(|(_, why)| why.contains(cause))
    });
    wait_until_not_ready(site.gateway(), "vault_failing", "the vault cert gives no verdicts");
    wait_until_in_state(&site, "bank", "enforced");

    assert_reach(&[(&spared, &inside)]);
    assert_dropped(&[(&foe, &inside), (&banks, &inside), (&newcomer, &inside)]);
    let words = ["allowed", "blocked main", "blocked bank", "unknown"];
    assert_eq!(why(&site, &[&spared, &foe, &banks, &newcomer]), words);

    site.reconfigure(&[("on_failure", "'accept'")]);
    assert_dropped(&[(&foe, &inside), (&banks, &inside)]);
    let [mut good, mut banned, mut hidden] =
        [&newcomer, &another, &certs].map(|peer| open_flows(peer, &inside));
    let queued = site.packets("failed_open");
    (0..20).for_each(|_| assert_carry_on(&mut good));
    assert_eq!(site.packets("failed_open"), queued, "open flows stay in user space");
    bank.run(&["add", &another.to_string()]).ok();
    wait_until_stopped(&mut banned);
    assert_eq!(site.cluster.accused(), [0; 0]);

    restart_servers();
    site.gateway().wait_until_ready();
    wait_until_stopped(&mut hidden);
    assert_carry_on(&mut good);
}
