//! The words by which sources say to allow or to block.

use crate::rule::Action;

/// The action that a whole word or cell names, whatever its case and punctuation.
pub(crate) fn action(word: &str) -> Option<Action> {
    let plausible = (2..=16).contains(&word.len()) && !word.bytes().any(|b| b.is_ascii_digit());
    plausible.then(|| action_of_squeezed(&squeeze(word)))?
}

pub(super) fn action_of_squeezed(word: &str) -> Option<Action> {
    Some(match word {
        "allow" | "allowed" | "accept" | "accepted" | "permit" | "permitted" | "ok" | "pass"
        | "whitelist" | "whitelisted" | "allowlist" | "allowlisted" | "safelist" | "trusted"
        | "benign" | "legitimate" | "exempt" | "dunno" | "unblock" | "unblocked" | "unban"
        | "unbanned" | "donotblock" | "falsepositive" => Action::Allow,
        "block" | "blocked" | "deny" | "denied" | "drop" | "dropped" | "reject" | "rejected"
        | "ban" | "banned" | "blacklist" | "blacklisted" | "blocklist" | "blocklisted"
        | "denylist" | "discard" => Action::Block,
        _ => return None,
    })
}

/// The first action that a run of words names. `not allowed` blocks, and `do not block` allows.
pub(crate) fn first_action<'a>(words: impl IntoIterator<Item = &'a str>) -> Option<Action> {
    let is_negation = |word: &str| {
        ["not", "no", "never", "dont", "don't"].iter().any(|n| word.eq_ignore_ascii_case(n))
    };
    let mut negated = false;
    for word in words.into_iter().filter(|word| !word.is_empty()) {
        match (action(word), negated) {
            (None, _) => negated = is_negation(word),
            (Some(Action::Allow), false) | (Some(Action::Block), true) => {
                return Some(Action::Allow);
            }
            (Some(_), _) => return Some(Action::Block),
        }
    }
    None
}

/// The action that the name of a set, column or section names, as `allowedIPs` or `whitelist6` do.
pub(crate) fn action_of_name(name: &str) -> Option<Action> {
    let mut spaced = String::new();
    let mut after_lowercase = false;
    for character in name.chars() {
        if after_lowercase && character.is_uppercase() {
            spaced.push(' ');
        }
        spaced.push(if character.is_alphabetic() { character.to_ascii_lowercase() } else { ' ' });
        after_lowercase = character.is_lowercase();
    }
    let spaced = spaced.replace("white list", "whitelist");
    first_action(spaced.split(' ').map(|word| match word {
        "exceptions" | "exclude" | "excluded" | "exclusions" | "victim" | "victims" => "allow",
        _ if word.contains("whitelist") || word.contains("allowlist") => "allow",
        _ if word.starts_with("allowed") || word.starts_with("trusted") => "allow",
        _ => word,
    }))
}

/// Whether an action asks for something milder than a ban.
pub(crate) fn is_mild(action: &str) -> bool {
    let action = squeeze(action);
    action.ends_with("challenge")
        || matches!(&*action, "captcha" | "log" | "monitor" | "count" | "throttle" | "ignore")
}

/// The value of a flag.
pub(crate) fn flag(text: &str) -> Option<bool> {
    let among = |words: [&str; 5]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
    let yes = among(["true", "t", "yes", "y", "1"]);
    (yes || among(["false", "f", "no", "n", "0"])).then_some(yes)
}

/// Only the letters and digits, in lower case.
pub(crate) fn squeeze(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_lowercase()).collect()
}
