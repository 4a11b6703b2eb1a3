//! The blinding of real servers' answers. The filter crate tests its statistics more finely.

use std::net::IpAddr;

use blindwall_client::ClientOptions;
use blindwall_client::audit::AuditLog;
use blindwall_filter::{Family, Filter, Question};
use blindwall_mpc::Gf251;
use blindwall_protocol::{Elements, Format};
use blindwall_testbed::{Cluster, wait_until};

use crate::rogue::{Rogue, addresses, start_in};
use crate::{connect, soon};

const CAPACITY: u32 = 256;
const PROBES: usize = 7;

/// What a gateway saw of some unlisted addresses. Each column has an element for each address.
struct Sample {
    filter: Filter,
    /// Each lane of each server's shares of the results.
    shares: Vec<Vec<Gf251>>,
    results: Vec<Gf251>,
    /// Each element of the tokens. Format 1 sends none.
    tokens: Vec<Vec<Gf251>>,
    /// The certified results less the mask, from the audit log. It needs agreement.
    audited: Option<Vec<Gf251>>,
}

impl Sample {
    /// It keeps only each address's last probe, since the addresses share their networks.
    async fn take(cluster: &Cluster, log: &str) -> Self {
        let unlisted = addresses(10_000..11_000);
        let gateway = Rogue::new(cluster).await;
        let probes = unlisted.len() * PROBES;
        let columns = |elements: &[Gf251], width: usize| {
            let column = |at| elements[..probes * width][at..].iter().step_by(PROBES * width);
            let last = (PROBES - 1) * width..PROBES * width;
            last.map(|at| column(at).copied().collect()).collect::<Vec<Vec<_>>>()
        };
        let shares = gateway.ask(&gateway.question(&unlisted)).await;
        let values = gateway.open(&shares);
        let audited = match gateway.client.node().cluster.choices().agreement {
            true => Some(columns(&audit(cluster, &gateway, log, &unlisted).await, 1).remove(0)),
            false => None,
        };
        Self {
            filter: gateway.view().head().deal.layout.filter,
            shares: shares.iter().flat_map(|it| columns(it, gateway.scheme().lanes())).collect(),
            results: columns(&values, 1).remove(0),
            tokens: if values.len() > probes { columns(&values[probes..], 3) } else { Vec::new() },
            audited,
        }
    }

    fn columns(&self) -> Vec<&Vec<Gf251>> {
        self.shares.iter().chain([&self.results]).chain(&self.tokens).chain(&self.audited).collect()
    }
}

/// Looks addresses up as an honest gateway does, and reads the results back from its audit log.
async fn audit(cluster: &Cluster, gateway: &Rogue, log: &str, asked: &[IpAddr]) -> Vec<Gf251> {
    const BATCH: usize = 100;
    let log = cluster.folder().join(log);
    let node = gateway.client.node();
    let audit = Some(AuditLog::open(&log, node.clone(), false).unwrap());
    let client = connect(node.clone(), ClientOptions { audit, metrics: None }).await;
    for batch in asked.chunks(BATCH) {
        client.lookup(batch, soon()).await.unwrap();
    }
    let text = || std::fs::read_to_string(&log).unwrap();
    wait_until("the log is written", || text().matches('\n').count() > asked.len() / BATCH);
    let results = |line: &str| {
        let line: serde_json::Value = serde_json::from_str(line).unwrap();
        let decision = &line["record"]["event"]["decision"];
        let [masked, mask] = [&decision["outcome"]["masked"], &decision["mask"]]
            .map(|hex| serde_json::from_value::<Elements>(hex.clone()).unwrap());
        masked.iter().zip(mask.iter()).map(|(&masked, &mask)| masked - mask).collect::<Vec<_>>()
    };
    text().lines().skip(1).flat_map(results).collect()
}

/// Pearson's test of two samples of one size. Chance passes 450 less than once in 10^11.
fn differ(left: &[Gf251], right: &[Gf251]) -> bool {
    let [left, right] = [left, right].map(|sample| {
        let mut counts = [0.0_f64; 251];
        sample.iter().for_each(|element| counts[usize::from(element.value())] += 1.0);
        counts
    });
    left.iter().zip(right).map(|(a, b)| (a - b).powi(2) / (a + b).max(1.0)).sum::<f64>() > 450.0
}

/// Whether any column differs between the samples, or the ratio of any two.
fn differ_jointly(samples: [Vec<&Vec<Gf251>>; 2]) -> bool {
    let ratios = |a: usize, b: usize| {
        samples.each_ref().map(|columns| {
            Vec::from_iter(columns[a].iter().zip(columns[b]).map(|(&a, b)| a * b.inverse()))
        })
    };
    (0..samples[0].len()).any(|a| {
        let mut pairs = (0..a).map(|b| ratios(a, b));
        differ(samples[0][a], samples[1][a]) || pairs.any(|[left, right]| differ(&left, &right))
    })
}

async fn assert_only_format_1_shows_the_fill(servers: u16, flags: &str) {
    for format in [Format::First, Format::Second] {
        let builder = Cluster::builder().servers(servers).capacity(CAPACITY).flags(flags);
        let cluster = start_in(format, builder);
        cluster.admin(&["reshare"]).ok();
        let empty = Sample::take(&cluster, "empty.log").await;
        cluster.load("default", addresses((0..CAPACITY).map(|index| 3 * index))).ok();
        let full = Sample::take(&cluster, "full.log").await;
        assert_eq!(empty.filter, full.filter, "they are of one size class");

        let shows = format == Format::First;
        assert_eq!(differ(&empty.results, &full.results), shows, "{format:?}: the results");
        if let Some((empty, full)) = empty.audited.as_ref().zip(full.audited.as_ref()) {
            assert_eq!(differ(empty, full), shows, "{format:?}: the audit log");
        }
        assert_eq!(differ_jointly([empty.columns(), full.columns()]), shows, "{format:?}: all");
    }
}

#[tokio::test]
async fn an_empty_and_a_full_filter_look_alike_with_agreement() {
    assert_only_format_1_shows_the_fill(4, "").await;
}

#[tokio::test]
async fn an_empty_and_a_full_filter_look_alike_without_agreement() {
    assert_only_format_1_shows_the_fill(4, "--agreement off --decoder combinational").await;
}

#[tokio::test]
async fn an_empty_and_a_full_filter_look_alike_under_the_other_schemes() {
    for flags in ["--passive", "--scheme dual", "--scheme additive --agreement on"] {
        println!("{flags}");
        assert_only_format_1_shows_the_fill(3, flags).await;
    }
}

/// Two answers that shared a blinding would agree in the shares of every probe that they share.
#[tokio::test]
async fn under_one_name_only_the_very_same_question_gets_the_same_blinding() {
    let cluster = Cluster::builder().flags("--agreement off").start();
    cluster.load("default", ["192.0.2.7"]).ok();
    let gateway = Rogue::new(&cluster).await;
    let question = gateway.question(&addresses(0..1000));
    let half = Question { overruling: false, ..gateway.question(&addresses(0..500)) };
    let first = gateway.ask(&half).await;
    assert_eq!(gateway.again().await.ask(&half).await, first);

    let mut last_pseudonym = half.clone();
    last_pseudonym.pseudonyms.last_mut().unwrap().0 ^= 1;
    // Three IPv4 addresses take as many probes as one of IPv6.
    let mut families = half.clone();
    families.families.splice(497.., [Family::V6]);
    let overruling = Question { overruling: true, ..half.clone() };
    let assert_unrelated = |what: &str, other: Vec<Vec<Gf251>>| {
        let equal = first[0][..half.probes()].iter().zip(&other[0]).filter(|(a, b)| a == b).count();
        assert!(equal < 70, "{what}: {equal} shares are the same, and 14 would be by chance");
    };
    let others = [
        ("more addresses", question),
        ("another pseudonym", last_pseudonym),
        ("other families", families),
        ("the allow rules too", overruling),
    ];
    for (what, other) in others {
        assert_unrelated(what, gateway.again().await.ask(&other).await);
    }
    cluster.admin(&["add", "192.0.2.8"]).ok();
    cluster.wait_until_all_ok();
    assert_unrelated("another version", gateway.again().await.ask(&half).await);
}

#[tokio::test]
async fn a_repaired_server_gives_the_very_same_shares() {
    let cluster = Cluster::start();
    let asked = addresses(0..1000);
    cluster.load("default", asked.iter().step_by(10)).ok();
    cluster.admin(&["add", &asked[1].to_string()]).ok();
    let gateway = Rogue::new(&cluster).await;
    let question = gateway.question(&asked);
    let before = gateway.ask(&question).await;

    // In the end every share, and every copy of the servers' key, is a rebuilt one.
    for server in cluster.servers() {
        server.wipe();
        cluster.start_all();
        assert_eq!(server.metrics().sum("blindwall_repairs_total", &[("outcome", "done")]), 1.0);
    }
    assert!(gateway.again().await.ask(&question).await == before);
}
