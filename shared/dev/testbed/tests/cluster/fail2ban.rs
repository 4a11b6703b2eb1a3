//! The real fail2ban, on files of its own, with our action as its only one.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::process::{Child, Command, Stdio};

use blindwall_testbed::{Cluster, binary, wait_until};
use tempfile::TempDir;

use crate::support::{is_blocked, tool, tools};

const ACTION: &str = include_str!("../../../../../packaging/fail2ban/blindwall.conf");

#[test]
fn a_ban_lasts_until_the_last_jail_lifts_it() {
    let cluster = Cluster::start();
    let fail2ban = Fail2ban::start(&cluster);
    let blocked = |address: &str| cluster.check(&[address.parse().unwrap()])[0];
    let is_in = |list: &str, address| {
        cluster.admin(&["list", "--list", list]).run().stdout.contains(address)
    };

    let (shared, lone) = ("192.0.2.7", "2001:db8::7");
    fail2ban.log_failure("ssh", shared);
    fail2ban.log_failure("mail", shared);
    fail2ban.log_failure("ssh", lone);
    wait_until("both jails ban", || {
        is_in("fail2ban-ssh", shared) && is_in("fail2ban-mail", shared) && blocked(lone)
    });

    assert!(fail2ban.client(&["set", "ssh", "unbanip", shared, lone]));
    wait_until("ssh lets go", || !is_in("fail2ban-ssh", shared) && !blocked(lone));
    assert!(blocked(shared));

    assert!(fail2ban.client(&["set", "mail", "unbanip", shared]));
    wait_until("mail lets go", || !blocked(shared));
}

#[test]
fn text_from_a_log_is_neither_shell_code_nor_an_option() {
    let cluster = Cluster::start();
    let fail2ban = Fail2ban::start(&cluster);
    let texts = [
        "$(touch ran)",
        "`touch ran`",
        "x\"; touch ran; \"",
        "x'; touch ran; '",
        "--allow",
        "192.0.2.7 192.0.2.8",
    ];
    for text in texts {
        fail2ban.log_failure("ssh", text);
    }
    wait_until("blindwall has refused each", || {
        let log = fail2ban.log();
        log.lines().filter(|line| line.contains("error: invalid value")).count() >= texts.len()
    });
    assert!(!fail2ban.folder.path().join("ran").exists());
    assert_eq!(cluster.admin(&["list"]).ok(), "");
}

#[test]
fn a_ban_lapses_while_fail2ban_is_dead_unless_it_is_permanent_or_was_prolonged() {
    let cluster = Cluster::start();
    let fail2ban = Fail2ban::start(&cluster);
    let why = |address| cluster.admin(&["why", address]).ok();
    let set = |jail, key, value| assert!(fail2ban.client(&["set", jail, key, value]));
    let [permanent, prolonged, short] = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];

    set("mail", "bantime", "-1");
    fail2ban.log_failure("mail", permanent);
    wait_until("the ban is made", || why(permanent).contains("blocked"));
    assert!(!why(permanent).contains("until="), "{}", why(permanent));

    // Its second ban starts as short as the first, and fail2ban then prolongs it.
    for (key, value) in
        [("bantime", "5"), ("bantime.increment", "true"), ("bantime.multipliers", "1 2000")]
    {
        set("ssh", key, value);
    }
    fail2ban.log_failure("ssh", prolonged);
    wait_until("fail2ban ends the first ban", || {
        fail2ban.log().contains(&format!("Unban {prolonged}"))
    });
    fail2ban.log_failure("ssh", prolonged);
    wait_until("the second ban is prolonged", || why(prolonged).contains("left=2h"));

    set("mail", "bantime", "4");
    fail2ban.log_failure("mail", short);
    wait_until("the ban is made", || why(short).contains("until="));
    drop(fail2ban);
    wait_until("the ban lapses", || !is_blocked(&cluster, short));
    assert!(is_blocked(&cluster, permanent) && is_blocked(&cluster, prolonged));
}

/// A fail2ban with the jails `ssh` and `mail`, which ban whatever their logs name.
struct Fail2ban {
    server: Child,
    folder: TempDir,
}

impl Fail2ban {
    fn start(cluster: &Cluster) -> Self {
        let folder = TempDir::new().unwrap();
        let (root, blindwall) = (folder.path().display(), binary("blindwall"));
        let settings = format!(
            "[Definition]\nloglevel = INFO\nlogtarget = {root}/fail2ban.log\nsyslogsocket = auto\n\
             socket = {root}/socket\npidfile = {root}/pid\ndbfile = :memory:\ndbpurgeage = 1d\n\
             allowipv6 = yes\n"
        );
        let jails = format!(
            "[DEFAULT]\nenabled = true\nbackend = polling\nusedns = no\nignoreself = false\n\
             maxretry = 1\nbantime = 1h\nfilter = anyone\nlogpath = {root}/%(__name__)s.log\n\
             action = blindwall[blindwall={}]\n[ssh]\n[mail]\n",
            blindwall.display()
        );
        let filter =
            "[Definition]\nfailregex = failure from <F-ID>.+</F-ID>$\ndatepattern = {NONE}\n";
        for (name, text) in [
            ("fail2ban.conf", settings.as_str()),
            ("jail.conf", &jails),
            ("filter.d/anyone.conf", filter),
            ("action.d/blindwall.conf", ACTION),
            ("ssh.log", ""),
            ("mail.log", ""),
        ] {
            let path = folder.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }

        let server = command("fail2ban-server", &folder)
            .args(["-f", "start"])
            .env("BLINDWALL_CONFIG", cluster.admin_config())
            .spawn()
            .expect("cannot start fail2ban-server");
        let fail2ban = Self { server, folder };
        wait_until("fail2ban runs its jails", || {
            ["ssh", "mail"].iter().all(|jail| fail2ban.client(&["status", jail]))
        });
        fail2ban
    }

    fn log_failure(&self, jail: &str, who: &str) {
        let path = self.folder.path().join(format!("{jail}.log"));
        let mut log = OpenOptions::new().append(true).open(path).unwrap();
        log.write_all(format!("failure from {who}\n").as_bytes()).unwrap();
    }

    fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("fail2ban.log")).unwrap()
    }

    fn client(&self, arguments: &[&str]) -> bool {
        let output = command("fail2ban-client", &self.folder).args(arguments).output();
        output.expect("cannot run fail2ban-client").status.success()
    }
}

impl Drop for Fail2ban {
    fn drop(&mut self) {
        self.server.kill().and_then(|()| self.server.wait()).ok();
    }
}

fn command(program: &str, folder: &TempDir) -> Command {
    let mut command = Command::new(tool(program));
    command.env("PYTHONPATH", tools().join("usr/lib/python3/dist-packages"));
    command.arg("-c").arg(folder.path()).arg("-s").arg(folder.path().join("socket"));
    command.current_dir(folder).stdin(Stdio::null()).stdout(Stdio::null());
    command
}
