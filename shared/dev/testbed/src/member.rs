//! A further admin or contributor of a cluster.

use std::ffi::OsStr;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use crate::admin::Admin;
use crate::cluster::{Cluster, lines};

/// A machine that runs `blindwall` from a folder of its own.
pub struct Member<'a> {
    cluster: &'a Cluster,
    folder: PathBuf,
    /// Such as `contributor-1`.
    pub name: String,
}

impl Cluster {
    /// Enrolls a member in this role, with its folder beside the others.
    #[track_caller]
    pub fn enroll(&self, role: &str) -> Member<'_> {
        let folder = |number| self.folder().join(format!("{role}-{number}"));
        // The first admin's folder has no number.
        let first = if role == "admin" { 2 } else { 1 };
        let number =
            (first..u16::MAX).find(|&number| !folder(number).exists()).expect("a free name");
        self.admin(&["enroll".as_ref(), role.as_ref(), folder(number).as_os_str()]).ok();
        Member { cluster: self, folder: folder(number), name: format!("{role}-{number}") }
    }

    /// The admin that `init` made.
    pub fn first_admin(&self) -> Member<'_> {
        Member { cluster: self, folder: self.folder().join("admin"), name: "admin-1".into() }
    }

    /// Enrolls a contributor, and makes a vault that it alone owns.
    #[track_caller]
    pub fn contributor(&self, vault: &str) -> Member<'_> {
        let member = self.enroll("contributor");
        self.admin(&["vault", "create", vault, "--owner", &member.name]).ok();
        member
    }
}

impl Member<'_> {
    /// Where its keys and its configuration are.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// A `blindwall` command of its own.
    pub fn run(&self, arguments: &[impl AsRef<OsStr>]) -> Admin {
        self.cluster.admin(arguments).env("BLINDWALL_CONFIG", &self.folder)
    }

    /// The same, from a line whose arguments are separated by spaces.
    pub fn type_in(&self, line: &str) -> Admin {
        self.run(&Vec::from_iter(line.split_whitespace()))
    }

    /// Sets a key of its `admin.toml` to a TOML value.
    #[track_caller]
    pub fn configure(&self, key: &str, value: &str) {
        let path = self.folder.join("admin.toml");
        let text = std::fs::read_to_string(&path).expect("cannot read the configuration");
        let mut settings: toml::Table = text.parse().expect("the configuration is TOML");
        settings.insert(key.into(), value.parse().expect("the value is TOML"));
        std::fs::write(path, settings.to_string()).expect("cannot write the configuration");
    }

    /// As [`Cluster::load`], into its default vault.
    pub fn load(&self, list: &str, entries: impl IntoIterator<Item = impl Display>) -> Admin {
        self.run(&["load", "-", "--force", "--list", list]).stdin(lines(entries))
    }
}
