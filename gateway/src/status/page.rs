//! The page's words and markup.

use std::sync::Arc;

use blindwall_client::{ServerHealth, ServerState};
use blindwall_protocol::Version;
use blindwall_protocol::message::ShareState;

use super::history::Counts;
use super::would_block::Sighting;
use super::{amount, duration};
use crate::config::{Action, Config, Direction, Mode};
use crate::problem::{Problem, Reason, readiness};
use crate::vault_report::VaultReport;

/// The document, with its style and script, around `<main>`.
const FRAME: &str = include_str!("frame.html");

const UNKNOWN: &str = "–";

/// The most peers in the table of those that would be blocked.
const SHOWN_PEERS: usize = 20;

/// How things stand at this moment.
pub struct Facts {
    pub name: String,
    /// The gravest first.
    pub problems: Vec<Problem>,
    pub config: Arc<Config>,
    pub filtered: Vec<String>,
    pub version: Option<Version>,
    /// Unknown until the keys are loaded, like the name and the servers.
    pub quorum: Option<usize>,
    pub servers: Vec<ServerHealth>,
    pub addresses: Vec<String>,
    pub would_block: Result<Vec<Sighting>, &'static str>,
    pub vaults: Vec<VaultRow>,
}

/// A vault, and its packets since the gateway started.
pub struct VaultRow {
    pub report: VaultReport,
    pub blocked: u64,
    pub would_block: u64,
}

/// `recent` covers the same time as the `charts`.
pub fn render(facts: &Facts, recent: &Counts, charts: &str) -> String {
    let (tone, headline) = facts.headline();
    let name = escape(&facts.name);
    let outlook = facts.outlook();
    let warnings = warnings(&facts.problems);
    let settings = settings(facts);
    let would_block = would_block(facts);
    let vaults = vaults(&facts.vaults);
    let tiles = tiles(facts, recent);
    let servers = facts.servers.iter().zip(&facts.addresses);
    let rows: String = servers.map(|(health, address)| row(health, address, recent)).collect();
    let main = format!(
        r#"<header><strong>Blindwall</strong> {name}</header>
<section class="banner {tone}"><h1>{headline}</h1><p>{outlook}</p></section>
{warnings}<dl class="settings">{settings}</dl>
{would_block}<dl>{tiles}</dl>{vaults}
<section class="charts">{charts}</section>
<section class="servers"><table>
<tr><th>Server<th>Address<th>State<th>Version<th>Median reply<th>99th<th>Lies<th>Note</tr>
{rows}</table></section>"#
    );
    FRAME.replacen("<!-- status -->", &main, 1)
}

impl Facts {
    /// The gravest thing that there is to say, and its class in the style sheet.
    fn headline(&self) -> (&'static str, String) {
        let all = self.servers.len();
        let say = |state: ServerState| match self.those(state).as_slice() {
            [] => None,
            [one] => Some(format!("Server {one} is {}", state.as_str())),
            [most @ .., last] => {
                Some(format!("Servers {} and {last} are {}", most.join(", "), state.as_str()))
            }
        };
        let gravest = self.problems.first().map(|problem| problem.reason);
        if let Some(liars) = say(ServerState::Lying) {
            ("bad", liars)
        } else if gravest.is_some_and(|reason| reason < Reason::NoQuorum) {
            ("bad", "The gateway is not ready".into())
        } else if gravest == Some(Reason::NoQuorum) || self.spare().is_none() {
            ("bad", "No quorum".into())
        } else if gravest.is_some_and(|reason| !reason.is_warning()) {
            ("bad", "The gateway is not ready".into())
        } else if let Some(absent) = say(ServerState::Unreachable).or(say(ServerState::Behind)) {
            ("poor", absent)
        } else {
            ("good", format!("All {all} servers are healthy"))
        }
    }

    /// What that means for traffic.
    fn outlook(&self) -> String {
        let outlook = match (&readiness(&self.problems), self.spare()) {
            (Err(reason), _) => format!("Not ready: {}.", escape(reason)),
            (_, None) => "Too few servers are healthy, so lookups may fail.".into(),
            (_, Some(0)) => "Enough servers are healthy for verdicts, with none to spare.".into(),
            (_, Some(spare)) => {
                format!("Enough servers are healthy for verdicts, with {spare} to spare.")
            }
        };
        let monitor = " This gateway only monitors, and blocks nothing.";
        outlook + if self.config.monitor { monitor } else { "" }
    }

    /// How many healthy servers there are beyond a quorum, if there is one.
    fn spare(&self) -> Option<usize> {
        self.those(ServerState::Ok).len().checked_sub(self.quorum?)
    }

    /// The ids of the servers in a state.
    fn those(&self, state: ServerState) -> Vec<String> {
        let those = self.servers.iter().filter(|health| health.state == state);
        those.map(|health| health.server.to_string()).collect()
    }
}

fn tiles(facts: &Facts, recent: &Counts) -> String {
    let ok = facts.those(ServerState::Ok).len();
    let all = facts.servers.len();
    let asked = recent.cache_hits + recent.cache_misses;
    let tiles = [
        ("Median lookup", recent.lookups.quantile(0.5).map(duration)),
        ("99th percentile", recent.lookups.quantile(0.99).map(duration)),
        ("Cache hits", (100 * recent.cache_hits).checked_div(asked).map(|part| format!("{part}%"))),
        ("List version", facts.version.map(|version| version.to_string())),
        (
            "Quorum",
            facts.quorum.map(|needed| format!("{ok} of {all} <small>{needed} needed</small>")),
        ),
    ];
    tiles.map(|(name, value)| tile(name, value.as_deref().unwrap_or(UNKNOWN))).concat()
}

fn tile(name: &str, value: &str) -> String {
    format!("<div><dt>{name}</dt><dd>{value}</dd></div>")
}

fn warnings(problems: &[Problem]) -> String {
    let warnings = problems.iter().filter(|problem| problem.reason.is_warning());
    warnings
        .map(|warning| {
            format!("<p class=\"banner poor\">Warning: {}.</p>\n", escape(&warning.text))
        })
        .collect()
}

fn settings(Facts { config, filtered, .. }: &Facts) -> String {
    let mode = if config.mode == Mode::Blocklist { "blocklist" } else { "allowlist" };
    let action = match config.action {
        _ if config.monitor => "monitor only",
        Action::Drop => "drops",
        Action::Reject => "rejects",
    };
    let direction = match config.direction {
        Direction::Both => "inbound and outbound",
        Direction::Inbound => "inbound only",
        Direction::Outbound => "outbound only",
    };
    let policy = if config.fails_open() { "accept" } else { "drop" };
    let interfaces = if filtered.is_empty() { "none".into() } else { escape(&filtered.join(", ")) };
    [
        tile("Mode", &format!("{mode} <small>{action}</small>")),
        tile("Failure policy", &format!("{policy} <small>new flows with no verdict</small>")),
        tile("Filtered interfaces", &format!("{interfaces} <small>{direction}</small>")),
    ]
    .concat()
}

/// Nothing in a cluster that has only `main`.
fn vaults(vaults: &[VaultRow]) -> String {
    if vaults.len() < 2 {
        return String::new();
    }
    let row = |VaultRow { report, blocked, would_block }: &VaultRow| {
        let figures = [
            report.version.map(|version| version.to_string()),
            Some(amount(*blocked as f64)),
            Some(amount(*would_block as f64)),
            report.allowance.map(|allowance| amount(allowance.left.into())),
        ];
        let figures = figures.map(|figure| figure.unwrap_or_else(|| UNKNOWN.into())).join("<td>");
        format!(
            "<tr><td>{}<td>{}<td>{figures}</tr>\n",
            report.name,
            report.word().replace('_', " ")
        )
    };
    format!(
        "\n<figure><h2>Vaults</h2><table><tr><th>Vault<th>State<th>Version<th>Blocked\
         <th>Would block<th>Budget left</tr>\n{}</table></figure>",
        vaults.iter().map(row).collect::<String>()
    )
}

fn would_block(facts: &Facts) -> String {
    let has_vaults = facts.vaults.len() > 1;
    let row = |Sighting { peer, flows, age, vaults }: &Sighting| {
        let vaults = vaults.as_deref().unwrap_or(UNKNOWN);
        let vaults = if has_vaults { format!("<td>{vaults}") } else { String::new() };
        format!("<tr><td>{peer}<td>{flows}<td>{} s ago{vaults}</tr>\n", age.as_secs())
    };
    let heading = if has_vaults { "<th>Vault" } else { "" };
    let content = match &facts.would_block {
        _ if !facts.config.monitors_any() => return String::new(),
        Err(reason) => format!("<p>{reason}</p>"),
        Ok(sightings) if sightings.is_empty() => "<p>None so far.</p>".into(),
        Ok(sightings) => format!(
            "<table><tr><th>Peer<th>Flows<th>Last seen{heading}</tr>\n{}</table>\
             <a href=\"would-block\">All {} as text</a>",
            sightings.iter().take(SHOWN_PEERS).map(row).collect::<String>(),
            sightings.len()
        ),
    };
    format!("<figure><h2>Peers that would be blocked</h2>{content}</figure>\n")
}

fn row(health: &ServerHealth, address: &str, recent: &Counts) -> String {
    let id = health.server;
    let index = health.server.index();
    let state = health.state.as_str();
    let reply = |quantile| recent.replies.get(index)?.quantile(quantile).map(duration);
    let figures = [
        health.shares.and_then(ShareState::version).map(|version| version.to_string()),
        reply(0.5),
        reply(0.99),
        recent.lies.get(index).map(|&lies| amount(lies as f64)),
    ];
    let figures = figures.map(|figure| figure.unwrap_or_else(|| UNKNOWN.into())).join("<td>");
    let note = escape(match (health.state, health.shares) {
        (ServerState::Ok, _) => "",
        (ServerState::Lying, _) => "It sent something provably wrong. Run `blindwall replace`.",
        (ServerState::Unreachable, _) => health.problem.as_deref().unwrap_or("It does not answer."),
        (_, Some(ShareState::Rebuilding)) => "It is rebuilding its shares from its peers.",
        (_, Some(ShareState::NeedsDeal)) => "Its shares are lost. Run `blindwall reshare`.",
        (ServerState::Behind, _) => "It has yet to apply the latest update.",
    });
    let server = format!("Server {id}<td>{}", escape(address));
    format!("<tr class=\"{state}\"><td>{server}<td><b>{state}</b><td>{figures}<td>{note}</tr>\n")
}

/// For text between tags. A link's problem may quote what the other end sent.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use ServerState::{Behind, Lying, Ok as Fine, Unreachable};
    use blindwall_mpc::Party;

    use super::*;

    fn facts(states: [ServerState; 4]) -> Facts {
        let health = |(server, state)| {
            let problem = Some("<script>alert(1)</script>".into());
            ServerHealth {
                server,
                state,
                shares: None,
                dialect: None,
                problem,
                refusal: None,
                expires: None,
                unlinked: Default::default(),
            }
        };
        Facts {
            name: "gateway-1".into(),
            problems: Vec::new(),
            config: Arc::default(),
            filtered: vec!["<script>alert(2)".into()],
            version: Some(Version(7)),
            quorum: Some(3),
            addresses: vec!["192.0.2.1:7401".into(); 4],
            would_block: Ok(Vec::new()),
            vaults: Vec::new(),
            servers: Party::all(4).zip(states).map(health).collect(),
        }
    }

    #[test]
    fn the_headline_is_the_gravest_fact() {
        for (states, tone, headline, outlook) in [
            ([Fine; 4], "good", "All 4 servers are healthy", "1 to spare"),
            ([Fine, Behind, Fine, Fine], "poor", "Server 2 is behind", "none to spare"),
            ([Fine, Behind, Unreachable, Fine], "bad", "No quorum", "may fail"),
            ([Lying, Lying, Unreachable, Lying], "bad", "Servers 1, 2 and 4 are lying", "may fail"),
        ] {
            assert_eq!(facts(states).headline(), (tone, headline.into()));
            assert!(facts(states).outlook().contains(outlook), "{states:?}");
        }
        let unready =
            Facts { problems: vec![Reason::Unhealthy.because("no rules")], ..facts([Fine; 4]) };
        assert_eq!((unready.headline().0, &*unready.outlook()), ("bad", "Not ready: no rules."));
    }

    #[test]
    fn what_a_server_sent_stays_text() {
        let page = render(&facts([Unreachable; 4]), &Counts::default(), "");
        assert!(page.contains("&lt;script&gt;alert(1)") && !page.contains("<script>alert"));
    }
}
