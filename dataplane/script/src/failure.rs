//! Lua's errors, as one line that is safe to log.

use std::fmt::{self, Write};

use mlua::Error;

use crate::budget::RUN_MEMORY;

/// What Lua calls every script. It would cut a real file name short.
pub(crate) const CHUNK: &str = "script";

/// A cause can quote the request.
const MAX_CAUSE: usize = 300;

/// Why a script did not compile, or did not reach an outcome.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    origin: String,
    /// Unknown when memory runs out, and for a fault in the returned value.
    line: Option<u32>,
    cause: String,
}

impl Failure {
    pub(crate) fn new(origin: &str, error: &Error) -> Self {
        let (line, cause) = explain(error);
        Self { origin: origin.to_owned(), line, cause }
    }
}

fn explain(error: &Error) -> (Option<u32>, String) {
    match error {
        Error::CallbackError { traceback, cause } => (innermost_line(traceback), explain(cause).1),
        Error::MemoryError(_) => (None, format!("over the budget of {} MiB of memory", RUN_MEMORY >> 20)),
        Error::RuntimeError(text) | Error::SyntaxError { message: text, .. } => {
            let (message, traceback) = text.rsplit_once("\nstack traceback:").unwrap_or((text, ""));
            match split_place(message) {
                Some((line, cause)) => (Some(line), shorten(cause)),
                None => (innermost_line(traceback), shorten(message)),
            }
        }
        other => (None, shorten(&other.to_string())),
    }
}

/// Reads `script:12: rest`.
fn split_place(text: &str) -> Option<(u32, &str)> {
    let (line, rest) = text.strip_prefix(CHUNK)?.strip_prefix(':')?.split_once(": ")?;
    Some((line.parse().ok()?, rest))
}

fn innermost_line(traceback: &str) -> Option<u32> {
    traceback.lines().find_map(|frame| split_place(frame.trim_start())).map(|(line, _)| line)
}

fn shorten(text: &str) -> String {
    match text.char_indices().nth(MAX_CAUSE) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_escaped(f, &self.origin)?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        f.write_str(": ")?;
        write_escaped(f, &self.cause)
    }
}

fn write_escaped(f: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    text.chars().try_for_each(|c| if c.is_control() { write!(f, "{}", c.escape_default()) } else { f.write_char(c) })
}

impl std::error::Error for Failure {}
