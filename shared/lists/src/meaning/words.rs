//! The words by which sources say to allow or to block.

use crate::rule::Action;

/// The action that a whole word or cell names, whatever its case and punctuation.
pub(crate) fn action(word: &str) -> Option<Action> {
    // This runs on every word of a list, so it squeezes without allocating.
    let mut letters = [0; 16];
    let mut length = 0;
    for letter in squeezed(word) {
        *letters.get_mut(length)? = u8::try_from(letter).ok().filter(u8::is_ascii_alphabetic)?;
        length += 1;
    }
    action_of_squeezed(str::from_utf8(&letters[..length]).ok()?)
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

/// The value of a flag, also as a spreadsheet rewrites it.
pub(crate) fn flag(text: &str) -> Option<bool> {
    match squeeze(text.split(['.', ',']).next()?).as_str() {
        "true" | "t" | "yes" | "y" | "1" => Some(true),
        "false" | "f" | "no" | "n" | "0" => Some(false),
        _ => None,
    }
}

/// Only the letters and digits, in lower case.
pub(crate) fn squeeze(name: &str) -> String {
    let mut letters = String::with_capacity(name.len());
    letters.extend(squeezed(name));
    letters
}

fn squeezed(text: &str) -> impl Iterator<Item = char> {
    let narrow = |character| match character {
        // East Asian keyboards type ASCII at full width.
        '\u{ff01}'..='\u{ff5e}' => char::from((u32::from(character) - 0xfee0) as u8),
        _ => character,
    };
    text.chars().map(narrow).filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_lowercase())
}
