//! No ban is lost to other commands, and no sound server is left out of a deal.

use blindwall_testbed::{Cluster, Fault, Span};

use crate::support::{Mirrored, all_numbered, assert_mentions, listed, updates};

/// Starts an `add` for each span at the same moment, and requires that all land.
#[track_caller]
fn add_at_once(cluster: &mut Mirrored, spans: Vec<Span>, flags: &[&str]) {
    let add = |span: &Span| cluster.admin(&[&["add", &span.to_string()], flags].concat()).spawn();
    let running: Vec<_> = spans.iter().map(add).collect();
    for add in running {
        let said = add.wait().expect(0).stderr;
        assert!(!said.contains("missed the new shares"), "{said}");
    }
    spans.into_iter().for_each(|span| cluster.model.add("manual", false, span));
    cluster.verify();
}

#[test]
fn forty_adds_at_once_all_land_on_a_new_cluster_and_on_a_full_filter() {
    let mut cluster = Mirrored::new(Cluster::start());
    add_at_once(&mut cluster, all_numbered(0..40), &[]);

    cluster.replace("bulk", all_numbered(1000..1216));
    assert_mentions(&cluster.admin(&["status"]).run().stdout, &["256 of 256"]);
    add_at_once(&mut cluster, all_numbered(40..80), &[]);
}

#[test]
fn thirty_two_contributors_banning_at_once_in_one_vault_lose_nothing() {
    let cluster = Cluster::start();
    let hosts: Vec<_> = (0..32).map(|_| cluster.enroll("contributor")).collect();
    let owners = hosts.iter().map(|host| host.name.as_str());
    cluster
        .admin(&Vec::from_iter(["vault", "create", "hosts", "--owner"].into_iter().chain(owners)))
        .ok();
    hosts[0].run(&["reshare"]).ok();

    let spans = all_numbered(0..64);
    std::thread::scope(|scope| {
        for (host, own) in hosts.iter().zip(spans.chunks(2)) {
            scope.spawn(|| {
                own.iter().for_each(|span| {
                    drop(host.run(&["ban", &span.to_string(), "--for", "1h"]).ok())
                })
            });
        }
    });
    let addresses = spans.iter().map(|span| span.first.to_string());
    let verdicts =
        hosts[31].run(&Vec::from_iter(["check".into()].into_iter().chain(addresses))).ok();
    assert_eq!(verdicts.matches(" blocked").count(), 64, "{verdicts}");
    assert_eq!(hosts[7].run(&["list"]).ok().lines().count(), 64);
}

#[test]
fn a_dozen_deals_at_once_wait_their_turn() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    add_at_once(&mut cluster, all_numbered(0..12), &["--reshare"]);
}

#[test]
fn a_deal_awaits_a_distant_server_while_another_lies() {
    let cluster = Mirrored::loaded(Cluster::builder().capacity(524_288).start());
    cluster.server(1).restart_with(Fault::Lie);
    cluster.server(2).restart_with(Fault::Slow);
    cluster.wait_for_status(|status| status.with_state("ok") == [2, 3, 4]);
    let said = cluster.admin(&["reshare"]).run().expect(0).stderr;
    assert!(!said.contains("missed"), "{said}");
    cluster.assert_matches(&cluster.model, &cluster.model.edges());
}

#[test]
fn a_server_that_stalls_is_left_out_alone_and_one_that_is_slow_is_not() {
    let cluster = Mirrored::loaded(Cluster::builder().servers(7).start());
    cluster.server(1).restart_with(Fault::Slow);
    cluster.server(7).kill();
    cluster.server(7).start_with(&["--fault", "stall"]);
    cluster.wait_until_all_ok();
    let said = cluster.admin(&["reshare"]).run().expect(0).stderr;
    let missed: Vec<_> = said.lines().filter(|line| line.contains("missed")).collect();
    assert_eq!(missed, ["warning: server 7 missed the new shares, as it stopped making progress"]);
}

#[test]
fn a_server_that_drags_cannot_keep_a_deal_from_overtaking_timed_bans() {
    let mut cluster = Mirrored::loaded(Cluster::builder().capacity(4096).start());
    cluster.server(4).kill();
    cluster.server(4).start_with(&["--fault", "drag"]);
    cluster.wait_until_all_ok();
    let deals = |cluster: &Cluster| updates(cluster, "deal");
    let before = deals(&cluster);

    let reshare = cluster.admin(&["reshare"]).spawn();
    let mut patches = 0;
    while deals(&cluster) == before {
        assert!(patches < 60, "the deal is starving");
        // Each ban is a timer that the deal must stage, in a request of its own.
        let bans = [(); 16].map(|()| cluster.fresh());
        let words = bans.map(|ban| ban.to_string());
        cluster.admin(&[&["add".to_owned(), "--for=1h".to_owned()][..], &words].concat()).ok();
        bans.into_iter().for_each(|ban| cluster.model.add("manual", false, ban));
        patches += 1;
        std::thread::sleep(std::time::Duration::from_millis(500));
    }
    cluster.server(4).kill();
    reshare.wait().expect(0);
    cluster.verify();
}

#[test]
fn a_patch_during_a_forced_import_revives_no_old_rule() {
    let mut cluster = Mirrored::new(Cluster::start());
    cluster.replace("kept", all_numbered(0..3));
    let export = cluster.admin(&["export"]).ok();
    // These all lie in the one bucket that each patch rewrites.
    cluster.load("old", all_numbered(100..150)).ok();
    cluster.server(4).restart_with(Fault::Slow);
    cluster.wait_until_all_ok();

    let mut import = cluster.admin(&["import", "-", "--force"]).stdin(export).spawn();
    let mut patches = 0;
    while !import.is_finished() && patches < 100 {
        let ban = cluster.fresh();
        cluster.admin(&["add", &ban.to_string()]).ok();
        patches += 1;
    }
    import.wait().expect(0);
    assert!(patches > 1, "the import was too quick to test anything");
    let mut actual = listed(&cluster);
    actual.unload("manual");
    assert_eq!(actual, cluster.model);
}
