//! The admin's own note of who is enrolled, in `roster.json`. It holds no secret.
//!
//! Servers that have been emptied start again from the members that `init` made, and an old disk or
//! backup can bring back any earlier roster. The note keeps a deal from giving new keys to a member
//! that has been revoked since, and from going back to format 1.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use blindwall_node::Node;
use blindwall_protocol::identity::Member;
use blindwall_protocol::roster::Roster;
use blindwall_protocol::{Digest, Format, Version};
use serde::{Deserialize, Serialize};

use crate::output::warn;
use crate::setup::replace_file;

const FORMAT: u32 = 1;

#[derive(Clone)]
pub struct RosterNote {
    path: PathBuf,
    node: Arc<Node>,
}

#[derive(Serialize, Deserialize)]
struct Note {
    format: u32,
    cluster: Digest,
    /// The roster's.
    version: Version,
    /// Whether the cluster has left the format that it started in.
    upgraded: bool,
    members: Vec<Member>,
    /// Everyone who has been in the roster and left it.
    revoked: Vec<Member>,
}

fn members(roster: &Roster) -> Vec<Member> {
    roster.members.iter().map(|enrolled| enrolled.member.clone()).collect()
}

impl RosterNote {
    pub fn new(path: PathBuf, node: Arc<Node>) -> Self {
        Self { path, node }
    }

    /// Takes in a roster that another admin may have changed. A service may be unable to write its
    /// folder, which is no reason to fail a command.
    pub fn observe(&self, roster: &Roster) {
        let noted = self.read().map(|note| note.map_or(Version::GENESIS, |note| note.version));
        if noted.is_ok_and(|noted| roster.version > noted) {
            let _ = self.write(roster);
        }
    }

    /// Notes a roster that this admin has just made or dealt to. `has_changed` is whether it changed
    /// who is enrolled.
    pub fn record(&self, roster: &Roster, has_changed: bool) {
        if let Err(error) = self.write(roster)
            && has_changed
        {
            warn(format_args!(
                "{error:#}; if the servers are ever emptied, check who is enrolled afterwards"
            ));
        }
    }

    /// The members that were last noted.
    pub fn noted(&self) -> Result<Vec<Member>> {
        Ok(self.read()?.map(|note| note.members).unwrap_or_default())
    }

    /// The format of the next deal.
    pub fn format_after(&self, roster: &Roster) -> Result<Format> {
        let upgraded = self.read()?.is_some_and(|note| note.upgraded);
        Ok(if upgraded { Format::Second } else { roster.format })
    }

    /// Who should be enrolled. That is who is, unless the servers have gone back.
    pub fn rightful(&self, roster: &Roster) -> Result<Vec<Member>> {
        let me = self.node.name();
        let mut rightful = members(roster);
        let Some(note) = self.read()? else { return Ok(rightful) };
        if roster.version == Version::GENESIS {
            rightful = note.members;
            if rightful.iter().any(|member| member.name != me && member.name.role.rights().governs)
            {
                rightful.retain(|member| member.name == me);
                warn(format_args!(
                    "the servers were emptied, and another admin may have revoked members unseen by this one, \
                     so only {me} stays enrolled; `blindwall enroll` each other machine again"
                ));
            }
            // A contributor's vault is gone, and its default must not come to mean another.
            let is_contributor =
                |member: &mut Member| member.name != me && member.name.role.rights().owns_vaults;
            for contributor in rightful.extract_if(.., is_contributor) {
                warn(format_args!(
                    "the servers were emptied, so {} and its vault are gone; enroll it again, and it can `import` its lists",
                    contributor.name
                ));
            }
        }
        let was_revoked = |member: &Member| member.name != me && note.revoked.contains(member);
        rightful.retain(|member| !was_revoked(member));
        for member in members(roster).into_iter().filter(was_revoked) {
            warn(format_args!(
                "the servers have gone back to before {} was revoked, so this revokes it again",
                member.name
            ));
        }
        Ok(rightful)
    }

    /// None if there is no note for this cluster.
    fn read(&self) -> Result<Option<Note>> {
        if !self.path.exists() {
            return Ok(None);
        }
        let note = serde_json::from_str::<Note>(&blindwall_node::config::read_text(&self.path)?);
        let note = note.ok().filter(|note| note.format == FORMAT).with_context(|| {
            format!(
                "{} is damaged, or from a later release; restore it, or delete it and revoke again whoever was revoked",
                self.path.display()
            )
        })?;
        Ok(Some(note).filter(|note| note.cluster == *self.node.cluster.id()))
    }

    /// Writes only what is news, so a cluster whose members never change has no such file.
    fn write(&self, roster: &Roster) -> Result<()> {
        if !self.node.name().role.rights().governs {
            return Ok(());
        }
        let genesis = self.node.cluster.genesis_roster();
        let (known, mut revoked, was_upgraded, version) = match self.read()? {
            Some(note) => (note.members, note.revoked, note.upgraded, note.version),
            None => (members(&genesis), Vec::new(), false, Version::GENESIS),
        };
        let members = members(roster);
        let upgraded = was_upgraded || roster.format > genesis.format;
        if known == members && upgraded == was_upgraded && version <= roster.version {
            return Ok(());
        }
        let left = known.into_iter().filter(|it| !members.contains(it) && !revoked.contains(it));
        revoked.extend(left.collect::<Vec<_>>());
        let cluster = *self.node.cluster.id();
        let note =
            Note { format: FORMAT, cluster, version: roster.version, upgraded, members, revoked };
        replace_file(&self.path, &(serde_json::to_string_pretty(&note)? + "\n"))
    }
}
