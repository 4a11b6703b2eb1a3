//! Servers that are dead, silent, slow, stale or lying, up to the number tolerated and beyond it.

use std::net::IpAddr;

use blindwall_testbed::{Cluster, Fault};

use crate::support::{Mirrored, all_numbered, assert_mentions, numbered};

macro_rules! for_each_fault {
    ($($name:ident: $fault:expr,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn updates_succeed_whichever_server_it_is() {
                update_despite_each_server($fault);
            }

            #[test]
            fn one_of_four_changes_no_verdict() {
                look_up_despite(4, &[2], $fault);
            }

            #[test]
            fn two_of_seven_change_no_verdict() {
                look_up_despite(7, &[1, 5], $fault);
            }
        }
    )*};
}

for_each_fault! {
    dead: None,
    lying: Some(Fault::Lie),
    silent: Some(Fault::Silent),
    slow: Some(Fault::Slow),
    stale: Some(Fault::Stale),
    equivocating: Some(Fault::Equivocate),
    shirking: Some(Fault::Shirk),
}

#[test]
fn with_two_of_four_down_commands_fail_clearly_and_change_nothing() {
    let mut cluster = Mirrored::loaded(Cluster::start());
    cluster.wait_until_all_ok();
    cluster.server(2).kill();
    // One refuses connections, and the other accepts them and hangs.
    cluster.server(4).pause();
    let entry = numbered(0).to_string();
    let commands = [
        cluster.admin(&["add", &entry]),
        cluster.load("default", [&entry]),
        cluster.admin(&["check", &entry]),
    ];
    for command in commands.map(|command| command.spawn()) {
        let outcome = command.wait().expect(1);
        assert_eq!(outcome.stdout, "");
        assert_mentions(&outcome.stderr, &["server"]);
    }
    assert_eq!(cluster.status().with_state("unreachable"), [2, 4]);

    cluster.server(4).resume();
    cluster.start_all();
    cluster.patch();
    cluster.verify();
}

fn update_despite_each_server(fault: Option<Fault>) {
    let mut cluster = Mirrored::loaded(Cluster::start());
    for id in 1..=4 {
        println!("server {id} is faulty");
        cluster.wait_until_all_ok();
        inflict(&cluster, id, fault);
        // Servers take turns to lead, so in four updates the faulty one leads at least once.
        let first = cluster.patch();
        cluster.deal();
        cluster.patch();
        cluster.remove(first);
        cluster.verify();
        cluster.server(id).restart();
    }
    cluster.verify_healed(4);
}

fn look_up_despite(servers: u16, faulty: &[usize], fault: Option<Fault>) {
    let flags = format!("--threshold {} --false-positive-rate 1e-10", faulty.len() + 1);
    let builder = Cluster::builder().servers(servers).capacity(8192).flags(&flags);
    let mut cluster = Mirrored::new(builder.start());
    cluster.replace("default", all_numbered(0..4000));
    cluster.wait_until_all_ok();
    faulty.iter().for_each(|&id| inflict(&cluster, id, fault));
    // A stale server needs a version to miss.
    cluster.remove(numbered(7));

    let listed_or_not = |index: u32| if index.is_multiple_of(2) { index % 4000 } else { index };
    let asked: Vec<IpAddr> =
        (0..100_000).map(|index| numbered(listed_or_not(index)).first).collect();
    cluster.assert_matches(&cluster.model, &asked);

    let expected = match fault {
        None | Some(Fault::Silent) => Some("unreachable"),
        Some(Fault::Lie | Fault::Equivocate) => Some("lying"),
        Some(Fault::Stale) => Some("behind"),
        Some(Fault::Slow | Fault::Shirk) => None,
    };
    cluster.wait_for_status(|status| {
        let named = status.with_state("lying");
        assert!(
            named.iter().all(|id| faulty.contains(id)),
            "an honest server is named: {status:?}"
        );
        let honest_ok = (1..).zip(&status.states).all(|(id, s)| faulty.contains(&id) || s == "ok");
        honest_ok && expected.is_none_or(|state| status.with_state(state) == faulty)
    });
}

fn inflict(cluster: &Cluster, id: usize, fault: Option<Fault>) {
    match fault {
        Some(fault) => cluster.server(id).restart_with(fault),
        None => cluster.server(id).kill(),
    }
}
