//! A gateway whose budget a flood of new sources has used up.

use std::net::UdpSocket;

use blindwall_testbed::{ECHO_PORT, Family, Protocol, isolated, wait_until};

use crate::site::*;
use crate::support::*;

#[test]
fn a_flood_of_strangers_leaves_budget_for_the_inside_and_lets_no_listed_peer_in() {
    isolated(|| {
        let site = Site::start(&[("queues", "2")]);
        let Site { cluster, network } = &site;
        let [friend, foe, inside] = site.cast();
        let listed = (256..512).map(|number| network.stranger(number));
        cluster.admin(&["add", &format!("{}/120", network.stranger(256))]).ok();
        let mut flows = open_flows(&friend, &inside);
        cluster.admin(&["budget", "gateway-1", "1", "--burst", "200"]).ok();
        wait_until("the budget applies", || site.metric("budget_burst_addresses") == 200.0);

        let target = (network.inside(Family::V6).address, ECHO_PORT);
        let flood = (0..256).flat_map(|number| [256 + number, 512 + number]);
        let flood: Vec<_> = flood.map(|number| network.stranger(number).address).collect();
        friend.host.run(|| {
            for &source in &flood {
                UdpSocket::bind((source, 0)).unwrap().send_to(b"flood", target).unwrap();
            }
        });
        wait_until_warned(site.gateway(), "budget", "`blindwall budget gateway-1 RATE`");
        wait_until("most of the flood is turned away", || {
            site.packets("failed_closed") >= 300.0 && site.metric("budget_denied_total") >= 300.0
        });
        wait_until("the rest is judged", || site.metric("queue_depth_packets") == 0.0);
        wait_until("those that were paid for are blocked", || site.packets("blocked") > 0.0);
        assert!(site.gateway().is_ready());

        // Far more new peers than the rate would pay for.
        for index in 3..23 {
            assert_reach(&[(&inside, &network.peer(Family::V4, index))]);
        }
        assert_reach(&[(&friend, &inside)]);
        assert_carry_on(&mut flows);
        assert_dropped(&[(&inside, &foe), (&foe, &inside)]);
        site.patch("add", &friend);
        wait_until_stopped(&mut flows);
        assert_eq!(listed.map(|peer| network.delivered_from(&peer)).sum::<u64>(), 0);
        assert_eq!(site.metric("lookup_failures_total"), 0.0, "a batch was over the budget");
        let page = site.gateway().get("/").unwrap().1 + &site.gateway().log();
        assert!(!page.to_lowercase().contains("vault"), "{page}");

        let asked: String = flood.iter().map(|address| format!("{address}\n")).collect();
        let (code, printed, errors) = run(site.gateway(), &["why", "-"], &asked);
        assert!(code == 1 && errors.contains("blindwall budget"), "{errors}");
        let answered = printed.lines().take_while(|line| !line.ends_with("unknown")).count();
        assert!((20..=200).contains(&answered), "{answered} addresses were answered");
        let line = |(index, address)| match index % 2 {
            _ if index >= answered => format!("{address} unknown\n"),
            0 => format!("{address} blocked main\n"),
            _ => format!("{address} allowed\n"),
        };
        assert_eq!(printed, flood.iter().enumerate().map(line).collect::<String>());

        cluster.admin(&["budget", "gateway-1", "1000", "--burst", "100000"]).ok();
        network.peer(Family::V4, 2).wait_until_forwarded(&inside, Protocol::Udp);
        wait_until("the warning ends", || site.metric("warnings") == 0.0);
    });
}
