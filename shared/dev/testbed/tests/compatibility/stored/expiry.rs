//! Certificates' dates, which matter for as long as a machine may still run release 1.

use blindwall_testbed::{Cluster, Network, isolated};

use super::{ARCHIVE, assert_filters};
use crate::{path_in, recorded};

#[test]
fn ended_certificates_still_work_and_earn_a_warning_until_they_are_renewed() {
    isolated(|| {
        let network = Network::routed();
        let cluster = Cluster::builder().colocated().network(&network).unpack(&recorded(ARCHIVE));
        cluster.start_all();
        cluster.wait_for_gateways();
        assert_filters(&network);

        let warned = || {
            cluster.wait_until_all_ok();
            let said = cluster.admin(&["status"]).run().stderr;
            ["admin-1", "server-1", "server-2"]
                .map(|name| said.contains(&format!("blindwall renew {name}")))
        };
        let renew = |days: &str| {
            for (name, folder) in [("admin-1", "admin"), ("server-2", "server-2")] {
                let certificate = path_in(&cluster, &format!("{folder}/identity.crt"));
                cluster.admin(&["renew", name, "--days", days, "--output", &certificate]).ok();
            }
            cluster.server(2).restart();
        };
        assert_eq!(warned(), [true; 3]);
        renew("825");
        assert_eq!(warned(), [false, true, false]);
        renew("10");
        assert_eq!(warned(), [true; 3]);

        cluster.admin(&["upgrade"]).ok();
        assert_eq!(warned(), [false; 3]);
    });
}
