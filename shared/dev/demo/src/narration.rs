//! How the demo looks on a terminal.

use std::fmt::Display;
use std::io::{IsTerminal, stdout};
use std::time::Duration;

#[derive(Clone, Copy)]
pub enum Style {
    Bold = 1,
    Dim = 2,
    Red = 31,
    Green = 32,
}

/// Starts a part of the story, after a moment for a reader to finish the last.
pub fn heading(title: &str) {
    if stdout().is_terminal() {
        std::thread::sleep(Duration::from_millis(1500));
    }
    println!("\n{}\n", paint(Style::Bold, title));
}

/// Prints a paragraph, wrapped to fit any terminal.
pub fn say(text: &str) {
    let mut line = String::new();
    for word in text.split_whitespace() {
        if line.len() + word.len() > 76 {
            println!(" {}", std::mem::take(&mut line));
        }
        line.extend([" ", word]);
    }
    println!(" {line}\n");
}

/// Prints lines as they are, indented.
pub fn show(text: &str) {
    text.lines().for_each(|line| println!("    {}", line.trim_end()));
    println!();
}

/// Prints a command as if it had been typed, and then its output.
pub fn transcript(command: &str, output: &str) {
    let output = output.lines().map(|line| format!("\n{}", paint(Style::Dim, line)));
    show(&format!("$ {command}{}", output.collect::<String>()));
}

pub fn paint(style: Style, text: impl Display) -> String {
    if stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none() {
        format!("\x1b[{}m{text}\x1b[0m", style as u8)
    } else {
        text.to_string()
    }
}
