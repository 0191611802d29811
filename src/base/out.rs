//! Writing to the user: results on stdout, everything else on stderr. A closed pipe is no error, and never
//! stops a deploy.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use console::style;
use serde::Serialize;

use crate::text::printable;

/// Bytes for a program or a file, as they are.
pub fn raw(bytes: &[u8]) -> std::io::Result<()> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}

pub fn result(text: impl Display) {
    let _ = raw(format!("{}\n", printable(&text.to_string())).as_bytes());
}

pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    Ok(raw(format!("{}\n", serde_json::to_string_pretty(value)?).as_bytes())?)
}

pub fn note(text: impl Display) {
    labelled("", text);
}

pub fn warning(text: impl Display) {
    labelled(style("warning: ").for_stderr().yellow().bold(), text);
}

pub fn error(text: impl Display) {
    labelled(style("error: ").for_stderr().red().bold(), text);
}

fn labelled(label: impl Display, text: impl Display) {
    let _ = std::io::stderr().write_all(format!("{label}{}\n", printable(&text.to_string())).as_bytes());
}
