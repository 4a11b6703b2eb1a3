//! The real fail2ban, on files of its own, with our action as its only one.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use blindwall_testbed::{Cluster, Member, binary, wait_until};
use tempfile::TempDir;

use crate::support::{assert_mentions, tool, tools};

const ACTION: &str = include_str!("../../../../../packaging/fail2ban/blindwall.conf");

/// The host is an admin, as release 1 had it, and other hosts have since been given a vault.
#[test]
fn an_admins_ban_goes_to_main_and_lasts_until_the_last_jail_lifts_it() {
    let cluster = Cluster::start();
    let fail2ban = Fail2ban::start(cluster.enroll("admin").folder(), "");
    cluster.contributor("fail2ban");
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
fn hosts_that_share_a_vault_see_each_others_bans_and_nothing_else() {
    let cluster = Cluster::start();
    cluster.admin(&["add", "198.51.100.1"]).ok();
    let web = cluster.contributor("fail2ban");
    let on_web = Fail2ban::start(web.folder(), ", list=web-%(__name__)s");
    let foe = "192.0.2.7";
    let is_in =
        |reader: &Member, list| reader.run(&["list", "--list", list]).run().stdout.contains(foe);
    on_web.log_failure("ssh", foe);
    wait_until("the first host bans", || is_in(&web, "web-ssh"));

    let mail = cluster.enroll("contributor");
    web.run(&["vault", "share", "fail2ban", &mail.name]).ok();
    let on_mail = Fail2ban::start(mail.folder(), ", list=mail-%(__name__)s");
    on_mail.log_failure("ssh", foe);
    wait_until("the second host bans", || is_in(&web, "mail-ssh"));
    assert!(is_in(&mail, "web-ssh"));
    let outsiders =
        [web.run(&["list", "--vault", "main"]), cluster.admin(&["list", "--vault", "fail2ban"])];
    for outsider in outsiders {
        assert_mentions(&outsider.refused(), &["does not own"]);
    }

    assert!(on_web.client(&["set", "ssh", "unbanip", foe]));
    wait_until("the first host lets go", || !is_in(&web, "web-ssh"));
    assert!(blocks(&web, foe));
    assert!(on_mail.client(&["set", "ssh", "unbanip", foe]));
    wait_until("the second host lets go", || !blocks(&web, foe));
}

#[test]
fn text_from_a_log_is_neither_shell_code_nor_an_option() {
    let cluster = Cluster::start();
    let host = cluster.contributor("fail2ban");
    let fail2ban = Fail2ban::start(host.folder(), "");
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
    assert_eq!(host.run(&["list"]).ok(), "");
}

#[test]
fn a_ban_lapses_while_fail2ban_is_dead_unless_it_is_permanent_or_was_prolonged() {
    let cluster = Cluster::start();
    let host = cluster.contributor("fail2ban");
    let fail2ban = Fail2ban::start(host.folder(), "");
    let why = |address| host.run(&["why", address]).ok();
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
    wait_until("the ban lapses", || !blocks(&host, short));
    assert!(blocks(&host, permanent) && blocks(&host, prolonged));
}

fn blocks(host: &Member, address: &str) -> bool {
    host.run(&["check", address]).ok() == format!("{address} blocked\n")
}

/// A fail2ban with the jails `ssh` and `mail`, which ban whatever their logs name.
struct Fail2ban {
    server: Child,
    folder: TempDir,
}

impl Fail2ban {
    /// `member` is the folder of its keys, and `options` are further ones for the action.
    fn start(member: &Path, options: &str) -> Self {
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
             action = blindwall[blindwall={}{options}]\n[ssh]\n[mail]\n",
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
            .env("BLINDWALL_CONFIG", member.join("admin.toml"))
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
