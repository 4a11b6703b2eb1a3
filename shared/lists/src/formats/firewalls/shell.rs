//! The words of a command, as a shell or RouterOS divides them.

/// Splits at blanks that are outside quotes and square brackets, and stops at a comment.
///
/// Each of the `marks` is a word by itself. Quotes stay in the words.
pub(super) fn words<'a>(command: &'a str, marks: &[char]) -> Vec<&'a str> {
    let mut words = Vec::new();
    let mut start = 0;
    let mut quote = None;
    let mut brackets = 0usize;
    let mut escaped = false;
    for (at, character) in command.char_indices() {
        let is_mark = marks.contains(&character);
        match character {
            _ if escaped || character == '\\' => escaped = !escaped,
            _ if quote.is_some() => quote = quote.filter(|quote| *quote != character),
            '"' => quote = Some(character),
            '\'' if at == start => quote = Some(character),
            '#' if at == start => return words,
            '[' => brackets += 1,
            ']' => brackets = brackets.saturating_sub(1),
            _ if brackets == 0 && (is_mark || character.is_whitespace()) => {
                words.extend((at > start).then(|| &command[start..at]));
                start = at + character.len_utf8();
                words.extend(is_mark.then(|| &command[at..start]));
            }
            _ => {}
        }
    }
    words.extend((start < command.len()).then(|| &command[start..]));
    words
}

pub(super) fn unquoted(word: &str) -> &str {
    word.trim_matches(['"', '\''])
}
