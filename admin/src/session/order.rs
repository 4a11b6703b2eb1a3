//! Putting an order or a motion to the log, and finding out how it ended.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use blindwall_client::Failure;
use blindwall_mpc::Party;
use blindwall_protocol::head::Head;
use blindwall_protocol::message::{Refusal, Reply, Request};
use blindwall_protocol::motion::{Change, Motion};
use blindwall_protocol::roster::Roster;
use blindwall_protocol::update::{Command, Order, Update};
use blindwall_protocol::{VaultName, Version};
use futures_util::stream::{FuturesUnordered, StreamExt};

use super::{REFUSED_TIME, Session};
use crate::output::{Awaiting, UnknownOutcome};

/// How long an order may take to be decided and applied.
const ORDER_TIME: Duration = Duration::from_secs(30);

/// How an order ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// It made this version.
    Applied(Version),
    /// Another update came first, so this one never will.
    Outdated,
}

/// Enough servers refused an order that an honest one is among them, though it is not known which.
#[derive(Debug, thiserror::Error)]
pub struct Objections(pub Vec<Refusal>);

impl fmt::Display for Objections {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reasons = Vec::from_iter(BTreeSet::from_iter(self.0.iter().map(Refusal::to_string)));
        write!(f, "the servers refuse the update: {}; nothing was changed", reasons.join(", or "))
    }
}

/// How many servers must say that they have applied an update, and whether it matters if none does.
#[derive(Clone, Copy)]
struct Stakes {
    needed: usize,
    changes_anything: bool,
}

impl Session {
    /// Signs an order that is to follow `base`, and waits until a quorum has applied it or another
    /// has taken its place. `roster` is the version that the caller checked the command against.
    pub async fn order(&self, base: &Head, roster: Version, command: Command) -> Result<Ending> {
        let cluster = self.cluster();
        let is_pause = matches!(command, Command::Pause(_));
        // A pause changes no share, and its time is already running.
        let needed = if is_pause { cluster.witnesses() } else { cluster.update_quorum() };
        let order = Order::new(base, roster, command).at(self.now());
        let update = order.sign(cluster.id(), base, self.node.name(), &self.node.identity);
        let digest = update.digest();
        let judge = |server, reply| {
            let Reply::Settled(head) = reply else { return None };
            // Only the very next version proves that an order lost. A pause that won can just be repeated.
            let displaces = match is_pause {
                true => head.paused.max(head.dealt) > base.version,
                false => head.version == base.version.next(),
            };
            match head.vault == base.vault && self.client().learn_head(server, &head) {
                true if head.update == digest => Some(Ending::Applied(head.version)),
                true if displaces => Some(Ending::Outdated),
                _ => None,
            }
        };
        let ending = self.put(update, Stakes { needed, changes_anything: !is_pause }, judge).await;
        // Servers send a new roster before they refuse an order because of it.
        match ending {
            Err(error) if error.is::<Objections>() && self.roster()?.version > roster => {
                Ok(Ending::Outdated)
            }
            ending => ending,
        }
    }

    /// Signs a change to this roster, and waits until a quorum has decided it or another in its
    /// place. If the change still needs other admins, the error is [`Awaiting`].
    pub async fn carry(&self, base: &Roster, change: Change) -> Result<Ending> {
        let cluster = self.cluster();
        let main = self.links.view().context("no server named a version")?;
        let motion = Motion {
            time: self.now(),
            ..Motion::new(change.clone(), base, main.head(), &self.node.identity)
        };
        let update = motion.signed(cluster.id(), base, self.node.name(), &self.node.identity);
        let made = OnceLock::new();
        let digest = update.digest();
        let judge = |server, reply| {
            let Reply::Resolved(roster) = reply else { return None };
            match self.client().learn_roster(server, &roster) {
                true if roster.update == digest => {
                    Some(Ending::Applied(made.get_or_init(|| roster.part.clone()).version))
                }
                true if roster.version == base.version.next() => Some(Ending::Outdated),
                _ => None,
            }
        };
        // A server that is replaced loses its link before it can confirm that.
        let is_replacement = matches!(change, Change::Replace { .. });
        let needed = if is_replacement { cluster.witnesses() } else { cluster.log_quorum() };
        let stakes = Stakes { needed, changes_anything: true };
        let ending = self.in_vault(VaultName::MAIN).put(update, stakes, judge).await;
        if let (Ok(Ending::Applied(_)), Some(roster)) = (&ending, made.get())
            && let Some(pending) = roster.pending.iter().find(|pending| pending.change == change)
        {
            bail!(Awaiting::new(pending, roster));
        }
        let has_changed =
            || self.links.view().is_some_and(|view| view.head().deal != main.head().deal);
        match ending {
            Err(error) if error.is::<Objections>() && has_changed() => Ok(Ending::Outdated),
            ending => ending,
        }
    }

    /// `judge` says what a server's reply proves, if anything.
    async fn put(
        &self,
        update: Update,
        stakes: Stakes,
        judge: impl Fn(Party, Reply) -> Option<Ending>,
    ) -> Result<Ending> {
        let cluster = self.cluster();
        let deadline = Instant::now() + ORDER_TIME;
        let update = Arc::new(update);
        let offer = |server: Party| self.offer(server, Request::Propose(update.clone()));
        let mut offers: FuturesUnordered<_> = cluster.parties().map(offer).collect();

        let mut applied = 0;
        let mut displaced = 0;
        let mut objections = Vec::new();
        let mut cut_off = None;
        while Instant::now() < deadline
            && cut_off.is_none_or(|since: Instant| since.elapsed() < REFUSED_TIME)
        {
            match tokio::time::timeout(Duration::from_millis(100), offers.next()).await {
                Ok(Some((server, Ok(reply)))) => match judge(server, reply) {
                    Some(ending @ Ending::Applied(_)) => {
                        applied += 1;
                        if applied >= stakes.needed {
                            return Ok(ending);
                        }
                    }
                    Some(Ending::Outdated) => {
                        displaced += 1;
                        if displaced >= cluster.witnesses() {
                            return Ok(Ending::Outdated);
                        }
                    }
                    None => {}
                },
                Ok(Some((_, Err(refusal @ (Refusal::Invalid | Refusal::Flawed(_)))))) => {
                    objections.push(refusal);
                    if objections.len() >= cluster.ledger_scheme.threshold() {
                        bail!(Objections(objections));
                    }
                }
                Ok(None) => break,
                Ok(Some(_)) | Err(_) => {}
            }
            cut_off = (self.reachable().len() < stakes.needed.max(cluster.log_quorum()))
                .then(|| cut_off.unwrap_or_else(Instant::now));
        }
        if !stakes.changes_anything {
            bail!("the servers did not agree in time; nothing was changed{}", self.troubles());
        }
        bail!(UnknownOutcome(match applied {
            0 => "contact with the servers was lost after the update was proposed",
            _ => "the update was agreed, but too few servers confirmed that they applied it",
        }))
    }

    /// Puts a request to one server, and again whenever its link comes back.
    async fn offer(&self, server: Party, request: Request) -> (Party, Result<Reply, Refusal>) {
        loop {
            let far = Instant::now() + ORDER_TIME;
            match self.client().call([(server, request.clone())]).next(far).await {
                Some((_, Ok(reply))) => return (server, Ok(reply)),
                Some((_, Err(Failure::Refused(refusal)))) if refusal != Refusal::Busy => {
                    return (server, Err(refusal));
                }
                _ => tokio::time::sleep(Duration::from_millis(20)).await,
            }
            self.client().until(far, |_| self.reachable().contains(server)).await;
        }
    }
}
