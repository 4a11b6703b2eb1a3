//! The page's words and markup.

use blindwall_client::{ServerHealth, ServerState};
use blindwall_protocol::Version;
use blindwall_protocol::message::ShareState;

use super::history::Counts;
use super::{amount, duration};

/// The document, with its style and script, around `<main>`.
const FRAME: &str = include_str!("frame.html");

const UNKNOWN: &str = "–";

/// How things stand at this moment.
pub struct Facts {
    pub name: String,
    pub ready: Result<(), String>,
    pub monitor: bool,
    pub version: Option<Version>,
    pub quorum: usize,
    pub servers: Vec<ServerHealth>,
}

/// `recent` covers the same time as the `charts`.
pub fn render(facts: &Facts, recent: &Counts, charts: &str) -> String {
    let (tone, headline) = facts.headline();
    let (name, outlook, tiles) = (escape(&facts.name), facts.outlook(), tiles(facts, recent));
    let rows: String = facts.servers.iter().map(|health| row(health, recent)).collect();
    let main = format!(
        r#"<header><strong>Blindwall</strong> {name}</header>
<section class="banner {tone}"><h1>{headline}</h1><p>{outlook}</p></section>
<dl>{tiles}</dl>
<section class="charts">{charts}</section>
<section class="servers"><table>
<tr><th>Server<th>State<th>Version<th>Median reply<th>99th<th>Lies<th>Note</tr>
{rows}</table></section>"#
    );
    FRAME.replacen("<!-- status -->", &main, 1)
}

impl Facts {
    /// The gravest thing that there is to say, and its class in the style sheet.
    fn headline(&self) -> (&'static str, String) {
        let (ok, all) = (self.those(ServerState::Ok).len(), self.servers.len());
        let say = |state: ServerState| match self.those(state).as_slice() {
            [] => None,
            [one] => Some(format!("Server {one} is {}", state.as_str())),
            [most @ .., last] => {
                Some(format!("Servers {} and {last} are {}", most.join(", "), state.as_str()))
            }
        };
        if let Some(liars) = say(ServerState::Lying) {
            ("bad", liars)
        } else if ok < self.quorum {
            ("bad", "No quorum".into())
        } else if self.ready.is_err() {
            ("bad", "The gateway is not ready".into())
        } else if let Some(absent) = say(ServerState::Unreachable).or(say(ServerState::Behind)) {
            ("poor", absent)
        } else {
            ("good", format!("All {all} servers are healthy"))
        }
    }

    /// What that means for traffic.
    fn outlook(&self) -> String {
        let spare = self.those(ServerState::Ok).len().checked_sub(self.quorum);
        let outlook = match (&self.ready, spare) {
            (Err(reason), _) => format!("Not ready: {}.", escape(reason)),
            (_, None) => "Too few servers are healthy, so lookups may fail.".into(),
            (_, Some(0)) => "Enough servers are healthy for verdicts, with none to spare.".into(),
            (_, Some(spare)) => {
                format!("Enough servers are healthy for verdicts, with {spare} to spare.")
            }
        };
        outlook + if self.monitor { " This gateway only monitors, and blocks nothing." } else { "" }
    }

    /// The ids of the servers in a state.
    fn those(&self, state: ServerState) -> Vec<String> {
        let those = self.servers.iter().filter(|health| health.state == state);
        those.map(|health| health.server.to_string()).collect()
    }
}

fn tiles(facts: &Facts, recent: &Counts) -> String {
    let (ok, all) = (facts.those(ServerState::Ok).len(), facts.servers.len());
    let asked = recent.cache_hits + recent.cache_misses;
    let tiles = [
        ("Median lookup", recent.lookups.quantile(0.5).map(duration)),
        ("99th percentile", recent.lookups.quantile(0.99).map(duration)),
        ("Cache hits", (100 * recent.cache_hits).checked_div(asked).map(|part| format!("{part}%"))),
        ("List version", facts.version.map(|version| version.to_string())),
        ("Quorum", Some(format!("{ok} of {all} <small>{} needed</small>", facts.quorum))),
    ];
    let tile = |(name, value): (&str, Option<String>)| {
        format!("<div><dt>{name}</dt><dd>{}</dd></div>", value.as_deref().unwrap_or(UNKNOWN))
    };
    tiles.map(tile).concat()
}

fn row(health: &ServerHealth, recent: &Counts) -> String {
    let (id, index, state) = (health.server, health.server.index(), health.state.as_str());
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
        (ServerState::Lying, _) => "It sent something provably wrong. Treat it as compromised.",
        (ServerState::Unreachable, _) => health.problem.as_deref().unwrap_or("It does not answer."),
        (_, Some(ShareState::Rebuilding)) => "It is rebuilding its shares from its peers.",
        (_, Some(ShareState::NeedsDeal)) => "Its shares are lost. Run `blindwall reshare`.",
        (ServerState::Behind, _) => "It has yet to apply the latest update.",
    });
    format!("<tr class=\"{state}\"><td>Server {id}<td><b>{state}</b><td>{figures}<td>{note}</tr>\n")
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
            ServerHealth { server, state, shares: None, problem, refusal: None, expires: None }
        };
        Facts {
            name: "gateway-1".into(),
            ready: Ok(()),
            monitor: false,
            version: Some(Version(7)),
            quorum: 3,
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
        let unready = Facts { ready: Err("no rules".into()), ..facts([Fine; 4]) };
        assert_eq!((unready.headline().0, &*unready.outlook()), ("bad", "Not ready: no rules."));
    }

    #[test]
    fn what_a_server_sent_stays_text() {
        let page = render(&facts([Unreachable; 4]), &Counts::default(), "");
        assert!(page.contains("&lt;script&gt;alert(1)") && !page.contains("<script>alert"));
    }
}
