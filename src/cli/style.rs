//! Formats output for people. It is coloured on a terminal, and plain in a pipe.

use std::fmt::Display;
use std::io;
use std::sync::LazyLock;

use crate::document::printable;
use crate::telemetry::uses_colour;

/// A text style. Its value is its ANSI code.
#[derive(Clone, Copy)]
pub enum Style {
    Plain = 0,
    Bold = 1,
    Dim = 2,
    Bad = 31,
    Good = 32,
    Warning = 33,
}

impl Style {
    pub fn of_action(action: &str) -> Self {
        match action {
            "pass" | "allow" => Self::Good,
            "block" | "refused" => Self::Bad,
            "captcha" | "handshake" => Self::Warning,
            _ => Self::Plain,
        }
    }

    /// The text may come from a client, so any control codes in it are escaped.
    pub fn paint(self, text: impl Display) -> String {
        static COLOURS: LazyLock<bool> = LazyLock::new(|| uses_colour(&io::stdout()));
        let text = printable(&text.to_string());
        if *COLOURS { format!("\x1b[{}m{text}\x1b[0m", self as u8) } else { text }
    }
}

/// Formats a number with commas between the thousands.
pub fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}

pub fn print_json(value: &impl serde::Serialize) {
    super::print(serde_json::to_string_pretty(value).unwrap_or_default());
}
