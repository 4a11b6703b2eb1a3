//! Writing one machine's folder.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use blindwall_mpc::Csprng;
use blindwall_protocol::identity::{Identity, Member, Name, Role};
use toml::Value;

use super::{Authority, CERTIFICATE_DAYS};

/// A machine that is being made.
pub struct Machine {
    pub member: Member,
    identity: Identity,
}

impl Machine {
    pub fn generate(name: Name, rng: &mut Csprng) -> Self {
        let identity = Identity::generate(rng);
        Self { member: identity.member(name), identity }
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
             # Server 1 first. A server may move: change its address here, on every machine.\nservers = {}\n",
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

        let folder = Folder::create(path)?;
        folder.write(&format!("{role}.toml"), &template.lines().map(fill).collect::<String>())?;
        folder.write("cluster.json", cluster)?;
        folder.write("identity.crt", &authority.issue(&self.member, CERTIFICATE_DAYS)?)?;
        folder.write("identity.key", &self.identity.to_pem())?;
        Ok(folder)
    }
}

/// The role after which a machine's program, package and configuration are named.
pub fn program(role: Role) -> Role {
    if role == Role::Contributor { Role::Admin } else { role }
}

/// A new, private folder. It is removed again unless it is [`kept`](Self::keep).
pub struct Folder(Option<PathBuf>);

impl Folder {
    fn create(path: &Path) -> Result<Self> {
        let context = || {
            format!(
                "cannot create {}, and nothing is overwritten; choose another folder",
                path.display()
            )
        };
        path.parent().map(fs::create_dir_all).transpose().with_context(context)?;
        DirBuilder::new().mode(0o700).create(path).with_context(context)?;
        Ok(Self(Some(path.to_owned())))
    }

    pub fn write(&self, name: &str, text: &str) -> Result<()> {
        let folder = self.0.as_deref().context("the folder is finished")?;
        write_new(&folder.join(name), text, 0o600)?;
        Ok(File::open(folder)?.sync_all()?)
    }

    pub fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            let _ = fs::remove_dir_all(path);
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
