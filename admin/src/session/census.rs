//! Asking the servers who is connected to them, and what they have on record.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use blindwall_mpc::Party;
use blindwall_protocol::chronicle::Record;
use blindwall_protocol::dialect::Dialect;
use blindwall_protocol::encode;
use blindwall_protocol::identity::Name;
use blindwall_protocol::message::{Presence, Reply, Request};

use super::Session;

const POLL_TIME: Duration = Duration::from_secs(2);

/// What each server that answered knows of each member.
#[derive(Default)]
pub struct Census {
    servers: BTreeMap<Party, BTreeMap<Name, Presence>>,
    /// Among this many servers, one is honest.
    witnesses: usize,
}

impl Census {
    /// What is known of a member. Each fact is the gravest for which an honest server vouches.
    pub fn of(&self, name: Name) -> Option<Presence> {
        let reports: Vec<_> =
            self.servers.values().filter_map(|members| members.get(&name)).collect();
        let vouched = self.witnesses.checked_sub(1)?;
        let mut dialects: Vec<_> = reports.iter().filter_map(|it| it.dialect).collect();
        dialects.sort_unstable();
        let mut spent: Vec<_> = reports.iter().map(|it| it.spent).collect();
        spent.sort_unstable_by(|a, b| b.cmp(a));
        let mut said: Vec<_> = reports.iter().filter_map(|it| it.report).collect();
        said.sort_unstable_by_key(|report| std::cmp::Reverse((report.version, report.monitors)));
        Some(Presence {
            name,
            dialect: dialects.get(vouched).copied(),
            report: said.get(vouched).copied(),
            spent: *spent.get(vouched)?,
        })
    }

    /// Whether a gateway is running, and in touch with the cluster.
    pub fn is_running(&self, gateway: Name) -> bool {
        self.of(gateway).is_some_and(|presence| is_in_use(&presence))
    }

    /// Whether a running gateway does not use this server, by that server's own account.
    pub fn shuns(&self, gateway: Name, server: Party) -> bool {
        let presence = self.servers.get(&server).map(|members| members.get(&gateway));
        self.is_running(gateway)
            && presence.is_some_and(|presence| !presence.is_some_and(is_in_use))
    }
}

/// A gateway of release 1 makes no reports.
fn is_in_use(presence: &Presence) -> bool {
    presence.report.is_some() || presence.dialect == Some(Dialect::First)
}

impl Session {
    /// It is empty unless this machine is an admin.
    pub async fn census(&self) -> Census {
        let mut census = Census { servers: BTreeMap::new(), witnesses: self.cluster().witnesses() };
        if self.node.name().role.rights().governs {
            for (server, reply) in self.poll(Request::Census).await {
                if let Reply::Census(members) = reply {
                    census
                        .servers
                        .insert(server, members.into_iter().map(|it| (it.name, it)).collect());
                }
            }
        }
        census
    }

    /// The records of the chronicle for which an honest server vouches, oldest first.
    pub async fn history(&self) -> Result<Vec<Record>> {
        let witnesses = self.cluster().witnesses();
        let replies = self.poll(Request::History).await;
        ensure!(replies.len() >= witnesses, "too few servers sent the history{}", self.troubles());
        let mut votes = BTreeMap::new();
        for (_, reply) in replies {
            let Reply::History(records) = reply else { continue };
            for (serial, record) in
                BTreeMap::from_iter(records.into_iter().map(|it| (it.serial, it)))
            {
                votes.entry((serial, encode(&record))).or_insert((record, 0)).1 += 1;
            }
        }
        // Servers that are a patch apart count a run of them differently.
        let vouched = votes.into_values().filter(|(_, count)| *count >= witnesses);
        Ok(BTreeMap::from_iter(vouched.map(|(record, _)| (record.serial, record)))
            .into_values()
            .collect())
    }

    /// The replies of the servers that answer in time.
    async fn poll(&self, request: Request) -> Vec<(Party, Reply)> {
        let servers = self.links.health().into_iter().filter(|health| health.shares.is_some());
        let mut call = self.links.call(servers.map(|health| (health.server, request.clone())));
        let deadline = Instant::now() + POLL_TIME;
        let mut replies = Vec::new();
        while let Some((server, response)) = call.next(deadline).await {
            replies.extend(response.ok().map(|reply| (server, reply)));
        }
        replies
    }
}
