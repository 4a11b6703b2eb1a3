//! `approvals`, `pending` and `approve`, and what `status` shows of the whole cluster.

use blindwall_testbed::{Cluster, Family, Network, binary, isolated, wait_until};
use serde_json::{Value, json};

use crate::support::{assert_mentions, json, keygen, start_with_gateway};

#[test]
fn a_gateway_gets_verdicts_once_a_second_admin_has_seen_its_key_and_approved() {
    isolated(|| {
        let network = Network::routed();
        let cluster = start_with_gateway(Cluster::builder(), &network);
        let first = cluster.first_admin();
        let foe = network.peer(Family::V4, 1).to_string();
        first.run(&["add", &foe]).ok();
        assert_mentions(&first.type_in("approvals 2").refused(), &["only 1 admin"]);
        let second = cluster.enroll("admin");
        assert_mentions(&first.type_in("approvals 2").run().expect(0).stderr, &["one lost key"]);
        assert_eq!(json(&second, "approvals"), json!({ "approvals": 2, "admins": 2 }));

        let folder = cluster.folder().join("gateway-2");
        let enroll = format!("enroll gateway {} --wan {}", folder.display(), Network::WAN);
        assert_mentions(&first.type_in(&enroll).refused(), &["keygen", "--key"]);
        let home = cluster.folder().join("home");
        let key = keygen("blindwall-gateway", &home);
        let waiting = first.type_in(&format!("{enroll} --key {key}")).run().expect(4).stdout;
        let id = waiting.split_whitespace().last().unwrap();
        std::fs::copy(home.join("identity.key"), folder.join("identity.key")).unwrap();
        let why = || {
            let mut command = cluster.gateway(1).host().command(binary("blindwall-gateway"));
            command.arg("--config").arg(folder.join("gateway.toml")).args(["why", &foe]);
            String::from_utf8(command.output().unwrap().stdout).unwrap()
        };

        let change = format!("enroll gateway-2 with the key {key}");
        assert_mentions(&second.type_in("pending").ok(), &[&change, "admin-1", id]);
        first.run(&["approve", id]).run().expect(4);
        let pending =
            json!([{ "id": id, "change": change, "approvers": ["admin-1"], "needed": 2 }]);
        assert_eq!(json(&second, "pending")["pending"], pending);
        assert_eq!(json(&second, "status")["pending"], pending);
        assert_mentions(&second.type_in("status").ok(), &[&format!("waiting: {change}")]);
        assert!(!why().contains("blocked"));

        assert_mentions(&second.type_in("approve 0123").refused(), &["blindwall pending"]);
        assert_mentions(&second.run(&["approve", id]).ok(), &[&change]);
        assert_eq!(why(), format!("{foe} blocked main\n"));
        assert_eq!(json(&first, "pending")["pending"], json!([]));
        assert_mentions(&second.run(&["approve", id]).refused(), &["it was made"]);
        let deeds = [format!("admin-1 approved: {change}"), format!("admin-2 did: {change}")];
        assert_mentions(&first.type_in("history").ok(), &[&deeds[0], &deeds[1]]);
    });
}

#[test]
fn status_shows_what_each_gateway_enforces_and_how_many_servers_can_still_fail() {
    isolated(|| {
        let network = Network::routed();
        let cluster = start_with_gateway(Cluster::builder(), &network);
        let status = || -> Value {
            serde_json::from_str(&cluster.admin(&["status", "--json"]).run().stdout).unwrap()
        };
        cluster.admin(&["add", "192.0.2.7"]).ok();
        wait_until("the gateway reports it", || status()["gateways"][0]["version"] == 1);
        cluster.wait_until_all_ok();
        let healthy = status();
        let gateway = &healthy["gateways"][0];
        assert_eq!(gateway["connected"], true);
        assert_eq!(gateway["mode"], "enforcing");
        assert_eq!(gateway["release"], env!("CARGO_PKG_VERSION"));
        assert_eq!(healthy["spare_servers"], 1);

        cluster.server(2).kill();
        assert_eq!(status()["spare_servers"], 0);
        cluster.gateway(1).stop();
        wait_until("the gateway is missed", || status()["gateways"][0]["connected"] == false);
    });
}
