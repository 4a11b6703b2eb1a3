//! Commands and flags. A fact is a whole command line that its program accepts.

use std::process::{Command, Output};

use blindwall_testbed::Programs;

use super::{FORMATS, Facts};

const BAD_USAGE: i32 = 2;

/// Runs a command line with no configuration to be found. It may then fail, but not as bad usage.
pub fn try_out(programs: &Programs, line: &str) -> Result<(), String> {
    let output = run(programs, line);
    match output.status.code() {
        Some(0 | 1) => Ok(()),
        _ => {
            let complaint = String::from_utf8_lossy(&output.stderr);
            Err(format!("{}: {}", output.status, complaint.lines().next().unwrap_or_default()))
        }
    }
}

/// A command line for every command, flag and listed value in the programs' help.
pub fn from_help(programs: &Programs) -> Facts {
    let mut lines = Facts::new();
    for program in ["blindwall", "blindwall-server", "blindwall-gateway"] {
        describe(programs, program, &mut lines);
        lines.insert(format!("{program} --write-manual manual"));

        let unknown = run(programs, &format!("{program} --no-such-flag"));
        assert_eq!(unknown.status.code(), Some(BAD_USAGE), "a refusal would go unnoticed");
    }
    lines
}

fn describe(programs: &Programs, command: &str, lines: &mut Facts) {
    let help = String::from_utf8(run(programs, &format!("{command} -h")).stdout).unwrap();
    let subcommands = section(&help, "Commands:").filter_map(|row| row.split(' ').next());
    for subcommand in subcommands {
        match subcommand {
            "help" => drop(lines.insert(format!("{command} help"))),
            _ => describe(programs, &format!("{command} {subcommand}"), lines),
        }
    }

    // A daemon that is given no configuration would find that of a real one on this machine.
    let start = match command.starts_with("blindwall-") {
        true => format!("{command} --config missing.toml"),
        false => command.to_owned(),
    };
    let mut invocations = vec![start];
    for row in section(&help, "Arguments:") {
        let extend = |start: &String| {
            Vec::from_iter(samples(command, row).iter().map(|value| format!("{start} {value}")))
        };
        invocations = invocations.iter().flat_map(extend).collect();
    }
    let needs_subcommand = help.contains("<COMMAND>");

    for row in section(&help, "Options:") {
        let (syntax, _) = row.split_once("  ").unwrap_or((row, ""));
        for flag in syntax.split([',', ' ']).filter(|word| word.starts_with('-')) {
            let given = invocations[0].contains(flag);
            // Only a build for tests has `--fault`.
            if given || flag == "--fault" || needs_subcommand && flag == "--config" {
                continue;
            }
            let start = format!("{} {flag}", invocations[0]);
            match syntax.contains('<') {
                true => lines.extend(samples(command, row).iter().map(|v| format!("{start} {v}"))),
                false => drop(lines.insert(start)),
            }
        }
    }
    match needs_subcommand {
        true => drop(lines.insert(format!("{command} --config missing.toml status"))),
        false => lines.extend(invocations),
    }
}

/// The rows under a heading of a help text.
fn section<'a>(help: &'a str, heading: &'a str) -> impl Iterator<Item = &'a str> {
    let rows = help.lines().skip_while(move |line| *line != heading).skip(1);
    rows.take_while(|line| !line.is_empty()).map(str::trim)
}

/// Values for the argument or flag in a row of a help text: all that it lists, or else examples.
fn samples(command: &str, row: &str) -> Vec<String> {
    if let Some((_, listed)) = row.split_once("[possible values: ") {
        return listed.trim_end_matches(']').split(", ").map(str::to_owned).collect();
    }
    let (_, rest) = row.split_once('<').expect("the row names a value");
    let (name, rest) = rest.split_once('>').expect("the name ends");
    let examples = match name {
        "FORMAT" => return FORMATS.split_whitespace().map(str::to_owned).collect(),
        "ADDRESS" => vec!["192.0.2.7", "2001:db8::7"],
        "ENTRY" => vec!["192.0.2.7", "2001:db8::/32", "192.0.2.10-192.0.2.20"],
        "NAME" if command.ends_with("revoke") || command.ends_with("renew") => {
            vec!["gateway-1", "admin-2", "server-3"]
        }
        "NAME" => vec!["feeds_2.v-4"],
        "SOURCE" => vec!["missing.txt", "-"],
        "HOST:PORT" => vec!["127.0.0.1:7401", "[::1]:7402"],
        "IFACE" => vec!["eth0", "eth1"],
        "TIME" => vec!["90s", "10m", "7d"],
        "COLUMN" => vec!["ip", "2"],
        "TEXT" => vec!["scan", "-1"],
        "LENGTHS" => vec!["16,24,32"],
        "M" | "N" | "DAYS" => vec!["4"],
        "T" => vec!["2"],
        "P" => vec!["1e-5", "0.001"],
        "DIR" => vec!["folder"],
        "FILE" => vec!["missing"],
        _ => panic!("no example of <{name}>, for {command}"),
    };
    let mut values: Vec<_> = examples.iter().map(|&value| value.to_owned()).collect();
    if rest.starts_with("...") {
        values.push(examples.join(" "));
    }
    values
}

/// Runs it in an empty folder.
fn run(programs: &Programs, line: &str) -> Output {
    let folder = tempfile::tempdir().unwrap();
    let mut words = line.split(' ');
    let mut command = Command::new(programs.binary(words.next().unwrap()));
    command.args(words).current_dir(&folder).env("BLINDWALL_CONFIG", "missing.toml");
    command.output().unwrap()
}
