//! Which vault a command is about, and whether this machine may use it.

use blindwall_client::{Client, ServerState};
use blindwall_protocol::VaultName;
use blindwall_protocol::rights::Access;
use blindwall_protocol::roster::Roster;

use super::Session;

impl Session {
    /// The links, for this command's vault. Until the servers have said enough to tell which that
    /// is, they are for `main`; [`Self::require`] waits for that.
    pub fn client(&self) -> &Client {
        if self.scoped.get().is_none()
            && let Some(vault) = self.default_vault()
        {
            return self.scoped.get_or_init(|| self.links.in_vault(vault));
        }
        self.scoped.get().unwrap_or(&self.links)
    }

    pub fn vault(&self) -> VaultName {
        self.client().vault()
    }

    /// The same contact with the cluster, for another vault.
    pub fn in_vault(&self, vault: VaultName) -> Self {
        Self { scoped: self.links.in_vault(vault).into(), ..self.clone() }
    }

    /// Whether this machine is one of the vault's owners, as far as it has heard.
    pub fn owns(&self, vault: VaultName) -> bool {
        let view = self.links.in_vault(vault).view();
        view.is_some_and(|view| view.head().deal.access(self.node.member()) == Access::Owner)
    }

    /// Whether the vault's head is known, and a roster that is no older in format.
    pub(super) fn has_state(&self) -> bool {
        let known = self.client().view().zip(self.links.roster());
        self.scoped.get().is_some()
            && known.is_some_and(|(view, roster)| view.head().format() <= roster.format)
    }

    /// A member's home, even if that is gone, so that nobody can redirect its feeds. Without one it
    /// is `main` for the owners of that, and otherwise the only vault that the member owns.
    fn default_vault(&self) -> Option<VaultName> {
        let roster = self.links.roster()?;
        if let Some(home) = roster.enrolled(self.node.name()).and_then(|enrolled| enrolled.home) {
            return Some(home);
        }
        if self.owns(VaultName::MAIN) {
            return Some(VaultName::MAIN);
        }
        // Each server sends its heads before its first status.
        let heard = self.links.health().iter().filter(|health| health.shares.is_some()).count();
        let owned: Vec<_> =
            roster.vaults.iter().map(|it| it.name).filter(|&it| self.owns(it)).collect();
        match owned[..] {
            _ if heard < self.cluster().log_quorum() => None,
            [only] => Some(only),
            _ => self.links.view().map(|_| VaultName::MAIN),
        }
    }

    /// Why this machine cannot use the vault, if the servers have said enough to tell.
    pub fn obstacle(&self) -> Option<String> {
        let roster = self.links.roster()?;
        let me = self.node.name();
        let client = self.client();
        let vault = client.vault();
        if self.scoped.get().is_none() {
            let owns_some = roster.vaults.iter().any(|vault| self.owns(vault.name));
            return (!me.role.rights().governs).then(|| match owns_some {
                true => format!("{me} owns several vaults; name one with --vault, or with `vault` in admin.toml"),
                false => format!("{me} has no vault yet; an admin makes one with `blindwall vault create NAME --owner {me}`"),
            });
        }
        if roster.vault(vault).is_none() {
            return Some(no_such_vault(&roster, vault));
        }
        // Servers show a contributor nothing of a vault that it does not own.
        let health = client.health();
        let withheld =
            health.iter().filter(|it| it.shares.is_none() && it.state == ServerState::Behind);
        let is_outsider = match client.view() {
            Some(_) if !self.owns(vault) => true,
            None if vault.is_main() => !me.role.rights().governs,
            _ => {
                withheld.count() >= self.cluster().log_quorum() && !me.role.rights().sees_all_vaults
            }
        };
        is_outsider.then(|| {
            format!("{me} does not own the vault {vault}, so it can neither read nor change it; `blindwall vault list` shows who does")
        })
    }
}

pub fn no_such_vault(roster: &Roster, vault: VaultName) -> String {
    let names = Vec::from_iter(roster.vaults.iter().map(|vault| vault.name.as_str())).join(", ");
    match roster.deleted.contains(&vault) {
        true => format!(
            "the vault {vault} was deleted; name another with --vault, once you have seen who owns it in `blindwall vault list`"
        ),
        false => format!("there is no vault {vault}; the vaults are: {names}"),
    }
}
