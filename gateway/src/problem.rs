//! Everything that the gateway can find wrong. Each problem goes to the log, the status page and a
//! metric, and some also fail `/readyz`.

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub reason: Reason,
    /// The cause and the next step, for the operator.
    pub text: String,
}

/// The kinds of problem, from the gravest down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// A thread hangs, or the rules are not in the kernel.
    Unhealthy,
    /// Nothing that `wan` names exists.
    NoInterface,
    /// The main default route leaves by an interface that is not filtered.
    DefaultRoute,
    /// An interface is a port of a switch whose traffic skips netfilter.
    Switch,
    /// Bridged packets are not shown to the IP hooks.
    BridgeSysctl,
    /// Frames that the IP hooks are not shown have crossed a bridge.
    BridgeFrames,
    /// The key, the certificate or the audit log cannot be used.
    Keys,
    NotEnrolled,
    NoQuorum,
    /// An enforced vault's key is not sealed to this gateway.
    VaultKey,
    /// An enforced vault other than `main` gives no verdicts.
    VaultFailing,

    /// Peers have lately gone without a lookup for want of budget.
    Budget,
    /// A vault that is only monitored has no key, or gives no verdicts.
    MonitoredVault,
    /// The settings name a vault that the roster does not.
    UnknownVault,
    /// Connection tracking is about to drop new flows.
    ConntrackFull,
    /// Offloaded flows skip the rules.
    Flowtable,
    /// Another routing table's default route leaves by an interface that is not filtered.
    OtherRoute,
    /// A name in `wan` matches nothing, though another does.
    MissingInterface,
    /// An interface is filtered only for the name that it used to have.
    RenamedInterface,
    /// VLAN or PPPoE frames would cross a bridge unchecked, if there were any.
    BridgeTags,
}

impl Reason {
    /// Each reason, with its label in the metrics.
    pub const LABELS: [(Self, &str); 20] = [
        (Self::Unhealthy, "unhealthy"),
        (Self::NoInterface, "no_interface"),
        (Self::DefaultRoute, "default_route"),
        (Self::Switch, "switch"),
        (Self::BridgeSysctl, "bridge_sysctl"),
        (Self::BridgeFrames, "bridge_frames"),
        (Self::Keys, "keys"),
        (Self::NotEnrolled, "not_enrolled"),
        (Self::NoQuorum, "no_quorum"),
        (Self::VaultKey, "vault_key"),
        (Self::VaultFailing, "vault_failing"),
        (Self::Budget, "budget"),
        (Self::MonitoredVault, "monitored_vault"),
        (Self::UnknownVault, "unknown_vault"),
        (Self::ConntrackFull, "conntrack_full"),
        (Self::Flowtable, "flowtable"),
        (Self::OtherRoute, "other_route"),
        (Self::MissingInterface, "missing_interface"),
        (Self::RenamedInterface, "renamed_interface"),
        (Self::BridgeTags, "bridge_tags"),
    ];

    pub fn because(self, text: impl Into<String>) -> Problem {
        Problem { reason: self, text: text.into() }
    }

    /// Whether the gateway is ready in spite of it.
    pub fn is_warning(self) -> bool {
        self > Self::VaultFailing
    }
}

/// What `/readyz` says, given all the problems.
pub fn readiness(problems: &[Problem]) -> Result<(), String> {
    let grave = problems.iter().filter(|problem| !problem.reason.is_warning());
    let texts: Vec<_> = grave.map(|problem| problem.text.as_str()).collect();
    if texts.is_empty() { Ok(()) } else { Err(texts.join("; ")) }
}
