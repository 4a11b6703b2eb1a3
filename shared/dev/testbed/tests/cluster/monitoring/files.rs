//! The files under `packaging/`, with no cluster.

use std::fs;
use std::process::Command;

use super::{dashboard, read, repository, run};
use crate::support::{assert_mentions, tool, tools};

#[test]
fn promtool_passes_the_configuration_and_the_tests_of_the_alerts() {
    for arguments in [
        "check config --lint-fatal prometheus.yml",
        "test rules alert-tests.yml alert-tests-week.yml",
    ] {
        let mut promtool = Command::new(tool("promtool"));
        run(promtool.current_dir(repository("packaging/prometheus")).args(arguments.split(' ')));
    }
}

#[test]
fn every_alert_is_documented_and_tested_both_ways() {
    let rules = read("packaging/prometheus/blindwall-alerts.yml");
    let tests = read("packaging/prometheus/alert-tests.yml")
        + &read("packaging/prometheus/alert-tests-week.yml");
    let manual = read("docs/monitoring.md");
    let alerts =
        Vec::from_iter(rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")));
    assert!(alerts.contains(&"BlindwallServerLying"));
    for alert in alerts {
        assert!(manual.contains(&format!("`{alert}`")), "the manual lacks {alert}");
        assert!(tests.contains(&format!("- alertname: {alert}\n")), "no test fires {alert}");
        let quiet = |line: &str| line.contains(alert) && line.contains("exp_alerts: []");
        assert!(tests.lines().any(quiet), "no test keeps {alert} quiet");
    }
}

#[test]
fn the_dashboard_fits_grafanas_schema_and_spoiled_copies_do_not() {
    assert!(tools().join("node_modules").exists(), "`make test` installs Grafana's schema");
    let folder = tempfile::tempdir().unwrap();
    let spoiled = [
        "/time/from",
        "/panels/0/gridPos/w",
        "/panels/0/options/legend/placement",
        "/panels/0/fieldConfig/defaults/custom/scaleDistribution/type",
        "/panels/5/options/colorMode",
    ];
    let copies = spoiled.map(|pointer| {
        let (mut copy, file) = (dashboard(), folder.path().join(pointer.replace('/', "-")));
        *copy.pointer_mut(pointer).unwrap() = true.into();
        fs::write(&file, copy.to_string()).unwrap();
        file.display().to_string()
    });

    let mut node = Command::new(tool("node"));
    node.current_dir(repository("packaging/grafana")).arg("schema/validate.cjs").arg(tools());
    let output = node.arg("blindwall.json").args(&copies).output().unwrap();
    let faults = String::from_utf8_lossy(&output.stdout);
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    assert_mentions(&faults, &copies.each_ref().map(String::as_str));
    assert_eq!(faults.lines().count(), copies.len(), "the dashboard has faults:\n{faults}");
}
