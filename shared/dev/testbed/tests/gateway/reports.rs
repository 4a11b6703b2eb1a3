//! What the gateway tells its operator: `/readyz`, `--check`, `why` and the status page.

use blindwall_testbed::{Family, Fault, Protocol, isolated, wait_until};

use crate::site::*;
use crate::support::*;

#[test]
fn with_one_server_behind_and_one_down_the_gateway_is_not_ready() {
    isolated(|| {
        let site = Site::start(&[("lookup_timeout", "'200ms'")]);
        let [friend, _, inside] = site.cast();
        site.cluster.server(3).restart_with(Fault::Stale);
        site.patch("add", &site.network.peer(Family::V4, 2));
        site.cluster.server(4).kill();
        wait_until_not_ready(
            site.gateway(),
            "no_quorum",
            "server 3 is behind, server 4 is unreachable",
        );
        assert_dropped(&[(&friend, &inside)]);

        site.cluster.server(4).restart();
        site.gateway().wait_until_ready();
        friend.wait_until_forwarded(&inside, Protocol::Udp);
    });
}

#[test]
fn a_revoked_gateway_says_so() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, _, inside] = site.cast();
        site.cluster.admin(&["revoke", "gateway-1"]).ok();
        for _ in 0..2 {
            wait_until_not_ready(site.gateway(), "not_enrolled", "or was revoked");
            assert_dropped(&[(&friend, &inside)]);
            site.gateway().kill();
            site.gateway().start();
        }
        let (code, printed, errors) = run(site.gateway(), &["why", &friend.to_string()], "");
        assert_eq!((code, printed), (1, format!("{friend} unknown\n")));
        assert!(errors.contains("revoked"), "{errors}");
    });
}

#[test]
fn check_does_not_call_a_mistyped_interface_valid() {
    isolated(|| {
        let site = Site::start(&[]);
        let check = || run(site.gateway(), &["--check"], "");
        assert_eq!(check(), (0, "the configuration is valid\n".into(), String::new()));

        site.gateway().configure("wan", "['wna0']");
        let (code, printed, errors) = check();
        assert!(code == 0 && errors.contains("no interface \"wna0\"") && errors.contains("wan0"));
        assert_eq!(
            printed,
            "the gateway would start, but traffic on this machine would get past it\n"
        );

        site.gateway().kill();
        site.gateway().start();
        wait_until_not_ready(site.gateway(), "no_interface", "wna0");
        let [_, foe, inside] = site.cast();
        assert_reach(&[(&foe, &inside)]);
    });
}

#[test]
fn why_agrees_with_the_packets() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        let spared = site.foe(Family::V6);
        let server = site.cluster.server_address(1).ip();
        site.reconfigure(&[("exempt", &format!("['{spared}']"))]);
        let addresses = format!("{foe} {friend} {spared} 10.1.2.3 {server} ::ffff:{foe}");
        let lines = |verdicts: [&str; 6]| -> String {
            addresses
                .split(' ')
                .zip(verdicts)
                .map(|(peer, word)| format!("{peer} {word}\n"))
                .collect()
        };
        let arguments = Vec::from_iter(["why"].into_iter().chain(addresses.split(' ')));
        let why = || run(site.gateway(), &arguments, "");

        let expected =
            lines(["blocked main", "allowed", "exempt", "exempt", "exempt", "blocked main"]);
        assert_eq!(why(), (0, expected.clone(), String::new()));
        assert_reach(&[(&friend, &inside), (&spared, &site.network.inside(Family::V6))]);
        assert_dropped(&[(&foe, &inside)]);

        let input = format!("\u{feff}# peers\r\n\r\n{}", addresses.replace(' ', " # note\r\n"));
        assert_eq!(run(site.gateway(), &["why", "-"], &input), (0, expected, String::new()));
        let (code, printed, errors) = run(site.gateway(), &["why", "-"], &format!("{foe}\nfoe\n"));
        assert_eq!((code, printed), (1, format!("{foe} blocked main\n")));
        assert!(errors.contains("line 2: \"foe\" is not an address"), "{errors}");
        assert_eq!(run(site.gateway(), &["why", "192.0.2.0/24"], "").0, 2);

        site.reconfigure(&[("mode", "'allowlist'")]);
        assert_eq!(
            why().1,
            lines(["allowed", "blocked main", "exempt", "exempt", "exempt", "allowed"])
        );
        assert_dropped(&[(&friend, &inside)]);

        site.lose_quorum();
        let (code, printed, errors) = why();
        assert_eq!(printed, lines(["unknown", "unknown", "exempt", "exempt", "exempt", "unknown"]));
        assert!(code == 1 && errors.contains("server 1 is unreachable"), "{errors}");
    });
}

#[test]
fn the_page_shows_the_settings_and_in_monitor_mode_who_would_be_blocked() {
    isolated(|| {
        let site = Site::start(&[]);
        let [friend, foe, inside] = site.cast();
        let page = |path| site.gateway().get(path).unwrap().1;
        assert_dropped(&[(&foe, &inside)]);
        let server = site.cluster.server_address(4).to_string();
        for words in ["blocklist <small>drops", "Failure policy</dt><dd>drop", "<dd>wan0 ", &server]
        {
            assert!(page("/").contains(words), "the page lacks {words:?}");
        }
        assert!(!(page("/") + &page("/would-block")).contains(&foe.to_string()));

        site.reconfigure(&[("monitor", "true")]);
        assert_reach(&[(&friend, &inside), (&foe, &inside)]);
        wait_until("three flows are listed", || {
            page("/would-block").starts_with(&format!("{foe} # flows=3 "))
        });
        assert_eq!(page("/would-block").lines().count(), 1);
        assert!(
            page("/").contains(&format!("<td>{foe}<td>3<")) && page("/").contains("monitor only")
        );
        assert!(!page("/metrics").contains(&foe.to_string()));

        // On a port that the network can reach, the peers stay hidden.
        site.gateway().kill();
        let open = format!("0.0.0.0:{}", site.gateway().metrics_address().port());
        let _gateway = Background::start(site.gateway().command().args(["--metrics", &open]));
        wait_until("the gateway is ready", || site.gateway().is_ready());
        assert_reach(&[(&foe, &inside)]);
        let pages = page("/") + &page("/would-block");
        assert!(pages.contains("log_blocked") && !pages.contains(&foe.to_string()));
    });
}
