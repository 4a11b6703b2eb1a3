//! MikroTik's address lists, in an import script or a whole export.
//!
//! Other menus have addresses too, the router's own among them, and those are passed over.

use std::io::Read;

use super::shell::{self, unquoted};
use crate::error::Cause;
use crate::finding::{Details, Finding, Stance};
use crate::formats::columns::{Columns, Uses};
use crate::left_out::Reason;
use crate::lines;
use crate::meaning::cell::parse_cell;
use crate::meaning::words;
use crate::options::Options;
use crate::rule::Action;
use crate::tally::Tally;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Menu {
    AddressList,
    /// `filter` or `raw`, whose rules may drop.
    Filter,
    /// `nat` or `mangle`, whose rules use lists for other ends.
    OtherRules,
    Other,
}

pub(crate) fn starts(line: &str) -> bool {
    let is_menu = ["/ip ", "/ip/", "/ipv6 ", "/ipv6/"].iter().any(|menu| line.starts_with(menu));
    is_menu && line[3..].contains("fi")
        || line.contains("add ") && line.contains(" list=") && line.contains(" address=")
}

pub(crate) fn read(input: &mut dyn Read, options: &Options) -> Result<Tally, Cause> {
    let mut lists = Columns::default();
    let mut current = Menu::AddressList;
    lines::for_each_command(input, |number, line| {
        let words = shell::words(line, &[';', '{', '}']);
        words.split(|word| matches!(*word, ";" | "{" | "}")).try_for_each(|command| {
            let (menu, command) = match split_menu(command) {
                Some((menu, [])) => {
                    current = menu;
                    return Ok(());
                }
                Some(split) => split,
                None => (current, command),
            };
            match (menu, command) {
                (_, []) | (Menu::Other, _) => Ok(()),
                (Menu::AddressList, [verb, settings @ ..]) if is_add(verb) => {
                    add_address(&mut lists, number, settings, options)
                }
                (Menu::AddressList, ["remove", ..]) if command.concat().contains("address=") => {
                    Err(Cause::Exception(number, "deletes an entry"))
                }
                (Menu::AddressList, [verb, ..]) if !is_script(verb) => {
                    lists.common.add(number, Finding::invalid("not a RouterOS command"))
                }
                (Menu::Filter | Menu::OtherRules, [verb, settings @ ..]) if is_add(verb) => {
                    add_rule(&mut lists, menu, settings)
                }
                _ => Ok(()),
            }
        })
    })?;
    lists.choose_sets(options)
}

/// Splits `/ip firewall address-list add ...` into its menu and its command.
fn split_menu<'a>(command: &'a [&'a str]) -> Option<(Menu, &'a [&'a str])> {
    command.first().filter(|first| first.starts_with('/'))?;
    let mut names = Vec::new();
    let mut rest = command;
    while let ([word, after @ ..], ..3) = (rest, names.len()) {
        names.extend(word.split('/').filter(|name| !name.is_empty()));
        rest = after;
    }
    let menu = match names[..] {
        ["ip" | "ipv6", firewall, name, ..] if shortens(firewall, "firewall") => match name {
            "filter" | "raw" => Menu::Filter,
            "nat" | "mangle" => Menu::OtherRules,
            _ if shortens(name, "address-list") => Menu::AddressList,
            _ => Menu::Other,
        },
        // These act at once, and leave the current menu as it is.
        ["log" | "delay", ..] => return Some((Menu::Other, command)),
        _ => Menu::Other,
    };
    let has_settings = command.iter().any(|word| word.contains('='));
    Some(match menu {
        Menu::Other if !has_settings => (menu, &[]),
        // RouterOS 7 may join the command to the menu with a slash.
        _ if menu == Menu::Other || names.len() > 3 => (menu, command),
        _ => (menu, rest),
    })
}

fn add_address(
    lists: &mut Columns,
    line: u64,
    settings: &[&str],
    options: &Options,
) -> Result<(), Cause> {
    let (Some(list), Some(address)) = (setting(settings, "list"), setting(settings, "address"))
    else {
        return lists.common.add(line, Finding::invalid("it lacks a list or an address"));
    };
    let stance = is_disabled(settings).then_some(Stance::LeftOut(Reason::Withdrawn));
    let details = Details::comment(setting(settings, "comment").filter(|_| options.comments));
    lists.add_with(list, line, parse_cell(address).given(stance, options.action), details)
}

/// Notes what a rule does with the lists that it matches.
fn add_rule(lists: &mut Columns, menu: Menu, settings: &[&str]) -> Result<(), Cause> {
    let action = match setting(settings, "action").unwrap_or("accept") {
        _ if is_disabled(settings) => return Ok(()),
        _ if menu != Menu::Filter => None,
        "drop" | "reject" | "tarpit" => Some(Action::Block),
        "accept" | "return" => Some(Action::Allow),
        _ => None,
    };
    let matched = settings.iter().filter_map(|word| word.split_once("-address-list="));
    matched.map(|(_, list)| unquoted(list)).try_for_each(|list| {
        let uses = Uses::by_rule(action, list.starts_with('!'));
        lists.add_uses(unquoted(list.trim_start_matches('!')), uses)
    })
}

fn setting<'a>(settings: &[&'a str], name: &str) -> Option<&'a str> {
    let mut pairs = settings.iter().filter_map(|word| word.split_once('='));
    pairs.find(|(key, _)| shortens(key, name)).map(|(_, value)| unquoted(value))
}

fn is_add(verb: &str) -> bool {
    shortens(verb, "add") || verb.ends_with("/add")
}

fn is_disabled(settings: &[&str]) -> bool {
    setting(settings, "disabled").and_then(words::flag) == Some(true)
}

/// RouterOS takes the start of a name for the whole.
fn shortens(word: &str, name: &str) -> bool {
    !word.is_empty() && name.starts_with(word)
}

/// Whether a command belongs to the script around the additions.
fn is_script(verb: &str) -> bool {
    verb.starts_with([':', '/'])
        || ["remove", "rem", "print", "on-error", "on-error=", "do", "do=", "else="].contains(&verb)
}
