//! Writing one machine's folder.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use blindwall_mpc::Csprng;
use blindwall_node::keygen::{KEY_FILE, read_identity};
use blindwall_node::{LINEAGE_FILE, lineage_text};
use blindwall_protocol::identity::{Identity, Member, Name, PublicKey, Role};
use blindwall_protocol::lineage::Lineage;
use toml::Value;

use super::{Authority, CERTIFICATE_DAYS};

/// A machine that is being made.
pub struct Machine {
    pub member: Member,
    /// None if it made its key itself.
    identity: Option<Identity>,
}

impl Machine {
    /// With the key that it brought, or else a new one.
    pub fn new(name: Name, key: Option<PublicKey>, rng: &mut Csprng) -> Self {
        if let Some(key) = key {
            return Self { member: key.member(name), identity: None };
        }
        let identity = Identity::generate(rng);
        Self { member: identity.member(name), identity: Some(identity) }
    }

    pub fn has_secret(&self) -> bool {
        self.identity.is_some()
    }

    /// Writes the files that every role has. `settings` fill the role's template.
    pub fn write(
        &self,
        path: &Path,
        authority: &Authority,
        cluster: &str,
        servers: &[String],
        settings: &[(&str, Value)],
    ) -> Result<Folder> {
        let role = program(self.member.name.role);
        let template = match role {
            Role::Admin | Role::Contributor => include_str!("../../templates/admin.toml"),
            Role::Gateway => include_str!("../../templates/gateway.toml"),
            Role::Server => include_str!("../../templates/server.toml"),
        };
        let node = format!(
            "[node]\ncluster = \"cluster.json\"\ncertificate = \"identity.crt\"\nkey = \"identity.key\"\n\
             # Server 1 first. After `blindwall move` or `replace`, every machine learns the new address by itself.\nservers = {}\n",
            Value::from(servers.to_vec())
        );
        let fill = |line: &str| {
            let setting = settings.iter().find(|(key, _)| {
                line == format!("{key} = {{{key}}}") || line.starts_with(&format!("#{key} = "))
            });
            match setting {
                Some((key, value)) => format!("{key} = {value}\n"),
                None if line == "{node}" => {
                    node.clone() + if role == Role::Admin { "\n" } else { "" }
                }
                None => format!("{line}\n"),
            }
        };

        let mut folder = Folder::create(path, self)?;
        folder.write(&format!("{role}.toml"), &template.lines().map(fill).collect::<String>())?;
        folder.write("cluster.json", cluster)?;
        folder.write("identity.crt", &authority.issue(&self.member, CERTIFICATE_DAYS)?)?;
        if let Some(identity) = &self.identity {
            folder.write(KEY_FILE, &identity.to_pem())?;
        }
        Ok(folder)
    }
}

/// The role after which a machine's program, package and configuration are named.
pub fn program(role: Role) -> Role {
    if role == Role::Contributor { Role::Admin } else { role }
}

/// A machine's private folder. What was written is removed again unless it is [`kept`](Self::keep).
pub struct Folder {
    path: PathBuf,
    written: Vec<PathBuf>,
}

impl Folder {
    /// The folder must be new, unless it is the one that `keygen` made for this very machine.
    fn create(path: &Path, machine: &Machine) -> Result<Self> {
        let context = || {
            format!(
                "cannot create {}, and nothing is overwritten; choose another folder",
                path.display()
            )
        };
        let has_only_its_key = fs::read_dir(path).is_ok_and(|files| files.count() == 1)
            && read_identity(&path.join(KEY_FILE))
                .is_ok_and(|it| it.public_key() == machine.member.key());
        let mut folder = Self { path: path.to_owned(), written: Vec::new() };
        if !has_only_its_key {
            path.parent().map(fs::create_dir_all).transpose().with_context(context)?;
            DirBuilder::new().mode(0o700).create(path).with_context(context)?;
            folder.written.push(path.to_owned());
        }
        Ok(folder)
    }

    pub fn write(&mut self, name: &str, text: &str) -> Result<()> {
        self.written.push(self.path.join(name));
        write_new(&self.path.join(name), text, 0o600)?;
        Ok(File::open(&self.path)?.sync_all()?)
    }

    /// Tells the machine of the changes of servers and admins so far, if there were any.
    pub fn write_lineage(&mut self, lineage: &Lineage) -> Result<()> {
        if lineage.amendments().is_empty() {
            return Ok(());
        }
        self.written.push(self.path.join(LINEAGE_FILE));
        replace_file(&self.path.join(LINEAGE_FILE), &lineage_text(lineage))
    }

    pub fn keep(mut self) {
        self.written.clear();
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        for path in self.written.iter().rev() {
            let _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
        }
    }
}

/// Replaces a file that holds no secret, so that a reader sees the old text or the new.
pub fn replace_file(path: &Path, text: &str) -> Result<()> {
    let fresh = path.with_added_extension(format!("{}.new", std::process::id()));
    let replaced = write_new(&fresh, text, 0o644).and_then(|()| Ok(fs::rename(&fresh, path)?));
    replaced.inspect_err(|_| drop(fs::remove_file(&fresh)))
}

fn write_new(path: &Path, text: &str, mode: u32) -> Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    let written =
        file.and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()));
    written.with_context(|| format!("cannot write {}", path.display()))
}
