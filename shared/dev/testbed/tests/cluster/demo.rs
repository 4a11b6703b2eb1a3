//! `make demo`, as a newcomer runs it.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use blindwall_testbed::{Metrics, binary, wait_until};

use crate::support::assert_mentions;

const DEMO: &str = "blindwall-demo";

#[test]
fn the_demo_avoids_the_users_list_and_can_be_watched() {
    let list = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&list, "192.88.99.0/24\n2001:db8::/32\n").unwrap();
    let mut command = Command::new(binary(DEMO));
    command.arg("--watch").arg("--list").arg(list.path()).stdout(Stdio::piped());
    let mut demo = command.spawn().unwrap();

    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut story = String::new();
    let url = lines.find(|line| {
        story += &format!("{line}\n");
        line.trim().starts_with("http://127.0.0.1:")
    });
    let get = |url: &String| minreq::get(format!("{}metrics", url.trim())).with_timeout(30).send();
    let metrics = url.as_ref().map(get);
    demo.kill().and_then(|()| demo.wait()).unwrap();

    println!("{story}");
    assert_mentions(&story, &["forwarded", "dropped", "lying", "median"]);
    assert_mentions(&story, &["A thief", "admin-1 does not own the vault cert", "forwarded again"]);
    assert!(!story.contains("192.88.99.") && !story.contains("2001:db8:"));
    let metrics = Metrics { text: metrics.unwrap().unwrap().as_str().unwrap().into() };
    let blockers = metrics.raised("blindwall_vault_blocked_packets_total", "vault");
    assert_eq!(blockers, ["cert", "main"]);
    wait_until("the page is gone", || get(url.as_ref().unwrap()).is_err());
}

#[test]
fn the_demo_explains_a_list_that_it_cannot_use() {
    let list = tempfile::NamedTempFile::new().unwrap();
    for (text, cause) in [("<html>Not found</html>", "list"), ("128.0.0.0/1", "every block")] {
        std::fs::write(&list, text).unwrap();
        let output = Command::new(binary(DEMO)).arg("--list").arg(list.path()).output().unwrap();
        assert!(!output.status.success() && output.stdout.is_empty());
        assert_mentions(&String::from_utf8_lossy(&output.stderr), &["cannot run", cause]);
    }
}
