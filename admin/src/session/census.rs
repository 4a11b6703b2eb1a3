//! Asking the servers who is connected to them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use blindwall_protocol::identity::Name;
use blindwall_protocol::message::{Presence, Reply, Request};

use super::Session;

const CENSUS_TIME: Duration = Duration::from_secs(2);

impl Session {
    /// What is known of each member. Each fact is the gravest for which an honest server vouches.
    pub async fn census(&self) -> BTreeMap<Name, Presence> {
        let servers = self.links.health().into_iter().filter(|health| health.shares.is_some());
        let mut call = self.links.call(servers.map(|health| (health.server, Request::Census)));
        let deadline = Instant::now() + CENSUS_TIME;
        let mut reports = BTreeMap::<Name, Vec<Presence>>::new();
        while let Some((_, response)) = call.next(deadline).await {
            let Ok(Reply::Census(members)) = response else { continue };
            for (name, presence) in BTreeMap::from_iter(members.into_iter().map(|it| (it.name, it)))
            {
                reports.entry(name).or_default().push(presence);
            }
        }
        let vouched = self.cluster().witnesses() - 1;
        let combine = |(name, reports): (Name, Vec<Presence>)| {
            let mut dialects: Vec<_> = reports.iter().filter_map(|it| it.dialect).collect();
            dialects.sort_unstable();
            let mut spent: Vec<_> = reports.iter().map(|it| it.spent).collect();
            spent.sort_unstable_by(|a, b| b.cmp(a));
            Some((
                name,
                Presence {
                    name,
                    dialect: dialects.get(vouched).copied(),
                    spent: *spent.get(vouched)?,
                },
            ))
        };
        reports.into_iter().filter_map(combine).collect()
    }
}
