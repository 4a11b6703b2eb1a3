//! The `hosts.deny` file of TCP wrappers: `daemons : clients : options`.

use std::io::Read;

use crate::error::Cause;
use crate::finding::{Details, Finding, Stance};
use crate::formats::sample::Sample;
use crate::left_out::Reason;
use crate::lines;
use crate::meaning::cell::parse_cell;
use crate::meaning::words;
use crate::options::Options;
use crate::rule::Action;
use crate::tally::Tally;

/// Whether the line starts with `ALL:` or a daemon's name, and not with a label such as `blocked:`.
pub(crate) fn starts(line: &str) -> bool {
    let Some((daemons, _)) = line.split_once(':') else { return false };
    let first = daemons.split([' ', '\t', ',']).next().unwrap_or_default();
    let is_lowercase = first.bytes().all(|byte| byte.is_ascii_lowercase() || b".-".contains(&byte));
    let is_daemon = first.len() > 3 && first.ends_with('d') && !first.ends_with("ed");
    first.eq_ignore_ascii_case("ALL")
        || is_lowercase && (is_daemon || matches!(first, "ssh" | "ftp" | "portmap"))
}

pub(crate) fn read(
    input: &mut dyn Read,
    sample: &Sample,
    options: &Options,
) -> Result<Tally, Cause> {
    let mut tally = Tally::default();
    let default = is_hosts_allow(sample).then_some(Action::Allow);
    lines::for_each_command(input, |number, line| {
        let (rule, comment) = line.split_once('#').unwrap_or((line, ""));
        let Some((daemons, rest)) = rule.split_once(':') else {
            return tally.add(number, Finding::invalid("not of the form daemons: clients"));
        };
        let (clients, settings) = split_clients(rest.trim());
        let action = settings.rsplit(':').next().and_then(|last| words::action(last.trim()));
        let stance = action.or(default).map(Stance::Says);
        let mut excepted = false;
        for client in clients.split([' ', '\t', ',']).filter(|client| !client.is_empty()) {
            let finding = match parse_client(client) {
                _ if client.eq_ignore_ascii_case("EXCEPT") => {
                    excepted = !excepted;
                    continue;
                }
                finding if excepted => finding.negated(),
                finding if daemons.trim().eq_ignore_ascii_case("ALL") => finding,
                finding => finding.with_port(),
            };
            let details = Details::comment(options.comments.then_some(comment));
            tally.add_with(number, finding.given(stance, options.action), details)?;
        }
        Ok(())
    })?;
    Ok(tally)
}

/// The two files have one syntax, so only the name in the opening comment tells them apart.
fn is_hosts_allow(sample: &Sample) -> bool {
    let mut comments =
        sample.lines.iter().map(|(_, line)| line).take_while(|l| lines::is_comment(l));
    let named = comments.find_map(|line| Some(line.split_once("hosts.")?.1));
    named.is_some_and(|name| name.starts_with("allow"))
}

/// Splits at the first colon that is not part of an IPv6 address.
fn split_clients(text: &str) -> (&str, &str) {
    if parse_cell(text).has_address() {
        return (text, "");
    }
    let mut in_brackets = false;
    let ends = |character| {
        in_brackets = character == '[' || in_brackets && character != ']';
        character == ':' && !in_brackets
    };
    text.split_once(ends).unwrap_or((text, ""))
}

fn parse_client(client: &str) -> Finding {
    let client = client
        .find(".*")
        .filter(|at| client[*at..].chars().all(|c| ".*".contains(c)))
        .map_or(client, |at| &client[..=at]);
    match client.to_ascii_uppercase().as_str() {
        "ALL" => Finding::LeftOut(Reason::Everyone),
        "LOCAL" | "KNOWN" | "UNKNOWN" | "PARANOID" => Finding::LeftOut(Reason::NoAddress),
        _ if client.starts_with(['.', '@', '/']) => Finding::LeftOut(Reason::NoAddress),
        // `192.0.2.`, like `192.0.2.*`, is every address that starts so.
        _ => match client.matches('.').count() {
            octets @ 1..=3 if client.ends_with('.') => {
                parse_cell(&format!("{client}0{}/{}", ".0".repeat(3 - octets), 8 * octets))
            }
            _ => parse_cell(client),
        },
    }
}
