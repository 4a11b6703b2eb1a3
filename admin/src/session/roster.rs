//! The admin's own note of who is enrolled, in `roster.json`. It holds no secret.
//!
//! Servers that have been emptied start again from the members that `init` made, and an old disk or
//! backup can bring back any earlier roster. The note keeps a deal from giving new keys to a member
//! that has been revoked since.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::head::{DealId, Enrolled, Head};
use blindwall_protocol::identity::{Member, Name};
use blindwall_protocol::{Digest, Version};
use serde::{Deserialize, Serialize};

use crate::output::warn;
use crate::setup::replace_file;

const FORMAT: u32 = 1;

pub struct RosterFile {
    path: PathBuf,
    cluster: Arc<Cluster>,
}

#[derive(Serialize, Deserialize)]
struct Note {
    format: u32,
    cluster: Digest,
    /// The version that the deal of this roster made.
    dealt: Version,
    members: Vec<Member>,
    /// Everyone who has been in the roster and left it.
    revoked: Vec<Member>,
}

fn members(roster: &[Enrolled]) -> Vec<Member> {
    roster.iter().map(|enrolled| enrolled.member.clone()).collect()
}

impl RosterFile {
    pub fn new(path: PathBuf, cluster: Arc<Cluster>) -> Self {
        Self { path, cluster }
    }

    /// Takes in a roster that another admin may have changed. A service may be unable to write its
    /// folder, which is no reason to fail a command.
    pub fn observe(&self, head: &Head) {
        if self
            .read()
            .is_ok_and(|note| head.dealt > note.map_or(Version::GENESIS, |note| note.dealt))
        {
            let _ = self.write(head.dealt, members(&head.deal.roster));
        }
    }

    /// Notes the roster of a deal that this admin has just made.
    pub fn record(&self, dealt: Version, roster: &[Enrolled]) -> Result<()> {
        self.write(dealt, members(roster))
    }

    /// The members that were last noted.
    pub fn noted(&self) -> Result<Vec<Member>> {
        Ok(self.read()?.map(|note| note.members).unwrap_or_default())
    }

    /// Who a deal after this head is for, unless the command changes that.
    pub fn for_deal_after(&self, head: &Head, me: Name) -> Result<Vec<Member>> {
        let mut roster = members(&head.deal.roster);
        let Some(note) = self.read()? else { return Ok(roster) };
        if head.deal.id == DealId::GENESIS {
            roster = note.members;
            if roster
                .iter()
                .any(|member| member.name != me && member.name.role.rights().manages_lists)
            {
                roster.retain(|member| member.name == me);
                warn(format_args!(
                    "the servers were emptied, and another admin may have revoked members unseen by this one, \
                     so only {me} stays enrolled; `blindwall enroll` each other machine again"
                ));
            }
        }
        for member in
            roster.extract_if(.., |member| member.name != me && note.revoked.contains(member))
        {
            warn(format_args!(
                "the servers have gone back to before {} was revoked, so this revokes it again",
                member.name
            ));
        }
        Ok(roster)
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
        Ok(Some(note).filter(|note| note.cluster == *self.cluster.id()))
    }

    /// Writes only what is news, so a cluster whose members never change has no such file.
    fn write(&self, dealt: Version, members: Vec<Member>) -> Result<()> {
        let (known, mut revoked) = match self.read()? {
            Some(note) if note.members == members && note.dealt <= dealt => return Ok(()),
            Some(note) => (note.members, note.revoked),
            None => (self::members(&self.cluster.description.founders), Vec::new()),
        };
        let left: Vec<_> = known
            .iter()
            .filter(|member| !members.contains(member) && !revoked.contains(member))
            .cloned()
            .collect();
        revoked.extend(left);
        if known == members && !self.path.exists() {
            return Ok(());
        }
        let note = Note { format: FORMAT, cluster: *self.cluster.id(), dealt, members, revoked };
        replace_file(&self.path, &(serde_json::to_string_pretty(&note)? + "\n"))
    }
}
