//! Configuration keys. A fact is `ROLE KEY = VALUE`, and its program reads that key and value.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use blindwall_testbed::{Cluster, Programs};
use toml::{Table, Value};

use super::{FORMATS, Facts};

/// The folders that `init` writes, in which to try settings.
pub struct Folders {
    cluster: Cluster,
    programs: Programs,
}

impl Folders {
    pub fn init(programs: &Programs) -> Self {
        Self { cluster: Cluster::builder().programs(programs).init(), programs: programs.clone() }
    }

    /// Requires that the value is accepted. A key that is ignored would accept anything, so a value
    /// that suits no key must be refused.
    pub fn try_out(&self, fact: &str) -> Result<(), String> {
        let (role, setting) = fact.split_once(' ').unwrap();
        let (key, value) = setting.split_once(" = ").unwrap();
        self.check(role, key, value)?;
        match self.check(role, key, "[[[]]]") {
            Ok(()) => Err("the key is ignored".into()),
            Err(_) => Ok(()),
        }
    }

    /// Every key that the files set or show in a comment, with that value and any other choice.
    pub fn documented(&self) -> Facts {
        let mut facts = Facts::new();
        for role in ["admin", "server", "gateway"] {
            let text = fs::read_to_string(self.file(role)).unwrap();
            let mut table = String::new();
            for line in text.lines().filter(|line| !line.starts_with("# ")) {
                let line = line.trim_start_matches('#');
                if line.starts_with('[') {
                    table = format!("{}.", line.trim_matches(['[', ']']));
                }
                for (key, value) in line.parse::<Table>().unwrap() {
                    if line.contains(" = ") {
                        let key = format!("{table}{key}");
                        let values = self.choices(role, &key, &value);
                        facts.extend(values.iter().map(|value| format!("{role} {key} = {value}")));
                    }
                }
            }
        }
        facts
    }

    fn choices(&self, role: &str, key: &str, shown: &Value) -> Vec<Value> {
        let complaint = self.check(role, key, "'?'").err().unwrap_or_default();
        let variants = complaint.split_once("unknown variant `?`");
        match (key, shown, variants) {
            (_, Value::Boolean(_), _) => vec![true.into(), false.into()],
            (_, _, Some((_, list))) => list.split('`').skip(1).step_by(2).map(Into::into).collect(),
            ("feed.format", ..) => FORMATS.split_whitespace().map(Into::into).collect(),
            ("exempt", ..) => vec![shown.clone(), vec!["192.0.2.0/24", "2001:db8::1"].into()],
            ("flood_hold", ..) => vec![shown.clone(), "0s".into()],
            // Each test cluster has a loopback address of its own.
            ("listen", ..) => vec!["0.0.0.0:7401".into(), "[::]:7401".into()],
            ("node.servers", ..) => {
                vec![vec!["192.0.2.1:7401", "[2001:db8::2]:7401", "s3.example:7401", "s4:1"].into()]
            }
            _ => vec![shown.clone()],
        }
    }

    /// Has the role's program read its file with one key changed. None of these opens a socket.
    fn check(&self, role: &str, key: &str, value: &str) -> Result<(), String> {
        let original = self.file(role);
        let mut root: Table = fs::read_to_string(&original).unwrap().parse().unwrap();
        let value: Value = value.parse().unwrap();
        match key.split_once('.') {
            None => root.insert(key.into(), value),
            Some(("feed", key)) => {
                let mut feed: Table = "list = 'feeds'\nsource = 'feed.txt'".parse().unwrap();
                feed.insert(key.into(), value);
                root.insert("feed".into(), vec![feed].into())
            }
            Some((table, key)) => root[table].as_table_mut().unwrap().insert(key.into(), value),
        };
        let changed = original.with_file_name("changed.toml");
        fs::write(&changed, root.to_string()).unwrap();

        let (program, arguments) = match role {
            "admin" => ("blindwall".into(), &["renew", "server-1"][..]),
            _ => (format!("blindwall-{role}"), &["--check"][..]),
        };
        let mut command = Command::new(self.programs.binary(&program));
        let output = command.arg("--config").arg(changed).args(arguments).output().unwrap();
        match output.status.success() {
            true => Ok(()),
            false => Err(String::from_utf8_lossy(&output.stderr).trim().to_owned()),
        }
    }

    fn file(&self, role: &str) -> PathBuf {
        match role {
            "admin" => self.cluster.admin_config(),
            _ => self.cluster.folder().join(format!("{role}-1/{role}.toml")),
        }
    }
}
