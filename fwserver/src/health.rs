//! What the metrics port says of the server's health.

use std::sync::Arc;

use blindwall_daemon::http::Routes;
use blindwall_protocol::message::ShareState;
use prometheus::Registry;

use crate::agreed::LogHandle;
use crate::store::Store;

pub struct Health {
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
            ShareState::Sound(_) => self.healthy(),
            ShareState::Rebuilding => Err("rebuilding its shares from its peers".into()),
            ShareState::NeedsDeal => Err("its shares are lost; run `blindwall reshare`".into()),
        }
    }
}
