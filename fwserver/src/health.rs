//! What the metrics port says of the server's health.

use std::sync::Arc;

use blindwall_daemon::http::Routes;
use blindwall_node::Node;
use blindwall_protocol::message::ShareState;
use prometheus::Registry;

use crate::agreed::LogHandle;
use crate::store::Store;

pub const RETIRED: &str = "this server was replaced. It now only shows the way to machines that missed that; once none is left, stop it and delete its data";

pub struct Health {
    pub node: Arc<Node>,
    pub registry: Registry,
    pub log: LogHandle,
    /// That of `main`. Another vault's owner must not be able to make a server unready.
    pub store: Arc<Store>,
}

impl Routes for Health {
    fn registry(&self) -> &Registry {
        &self.registry
    }

    fn healthy(&self) -> Result<(), String> {
        self.log
            .is_responsive()
            .then_some(())
            .ok_or_else(|| "the log is stuck, probably on the disk".into())
    }

    fn ready(&self) -> Result<(), String> {
        match self.store.state() {
            _ if self.node.is_retired() => Err(RETIRED.into()),
            _ if !self.node.is_seated(&self.node.credential) => {
                Err("it has no seat yet; see `blindwall pending`".into())
            }
            ShareState::Sound(_) => self.healthy(),
            ShareState::Rebuilding => Err("rebuilding its shares from its peers".into()),
            ShareState::NeedsDeal => Err("its shares are lost; run `blindwall reshare`".into()),
        }
    }
}
