//! Who should hold a vault's keys, and giving them to those who lack them.

use anyhow::{Context, Result};
use blindwall_client::View;
use blindwall_protocol::Format;
use blindwall_protocol::identity::Member;
use blindwall_protocol::update::Command;

use super::contention::Backoff;
use crate::session::{Ending, Need, Session};

/// How a deal's holders differ from those that it should have.
#[derive(Default)]
pub struct Mismatch {
    /// Gateways that can be given the keys.
    pub lacking: Vec<Member>,
    /// Whether some were revoked or are not trusted, or a server was replaced. Only a deal takes
    /// the keys and shares from those.
    pub has_excess: bool,
}

/// The holders of a deal after this view: its owners that are still enrolled, and the gateways that
/// this owner trusts. In format 1 they are the whole roster.
pub fn wanted(session: &Session, view: &View) -> Result<Vec<Member>> {
    let roster = session.roster()?;
    if roster.format == Format::First {
        return session.note.rightful(&roster);
    }
    let is_trusted = |gateway: &&Member| {
        session.trusted_gateways.as_ref().is_none_or(|keys| keys.contains(&gateway.key()))
    };
    let owners = view.head().deal.owners().filter(|owner| roster.has(owner));
    let gateways = roster.gateways().map(|enrolled| &enrolled.member).filter(is_trusted);
    Ok(owners.chain(gateways).cloned().collect())
}

pub fn mismatch(session: &Session, view: &View) -> Result<Mismatch> {
    let deal = &view.head().deal;
    if view.head().format() == Format::First || deal.is_blank() {
        return Ok(Mismatch::default());
    }
    let mut wanted = wanted(session, view)?;
    let has_excess = deal.members().any(|holder| !wanted.contains(holder))
        || deal.is_known_to_retired(&session.roster()?.charter);
    wanted.retain(|member| deal.members().all(|holder| holder != member));
    Ok(Mismatch { lacking: wanted, has_excess })
}

/// One try at sealing the keys of the view's deal to these members.
pub async fn try_to_grant(session: &Session, view: &View, members: Vec<Member>) -> Result<Ending> {
    let head = view.head();
    let keys = view.keys().context("this machine has no keys to give")?;
    let holders = members.into_iter().map(|member| keys.seal_to(head.vault, head.deal.id, member));
    let holders = holders.collect::<Option<_>>().context("a member's key is damaged")?;
    session.order(head, session.roster()?.version, Command::Grant(holders)).await
}

/// Gives the vault's keys to each gateway that should have them.
pub async fn refresh(session: &Session) -> Result<()> {
    grant_until_none(session, |view| Ok(mismatch(session, view)?.lacking)).await.map(drop)
}

/// Gives them to one member. False if it had them.
pub async fn grant(session: &Session, member: &Member) -> Result<bool> {
    let lacks = |view: &View| view.head().deal.members().all(|holder| holder != member);
    grant_until_none(session, |view| Ok(Vec::from_iter(lacks(view).then(|| member.clone())))).await
}

async fn grant_until_none(
    session: &Session,
    lacking: impl Fn(&View) -> Result<Vec<Member>>,
) -> Result<bool> {
    let mut backoff = Backoff::default();
    loop {
        let view = session.require(Need::Ledger).await?;
        let members = lacking(&view)?;
        if members.is_empty() {
            return Ok(false);
        }
        session.require(Need::Patch).await?;
        match try_to_grant(session, &view, members).await? {
            Ending::Applied(_) => return Ok(true),
            Ending::Outdated => backoff.wait().await,
        }
    }
}
