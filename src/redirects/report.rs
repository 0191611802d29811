//! Collects what is wrong with the rows of one file.

use crate::problem::{Problem, Problems};

/// What is wrong with a row, and the remedy; whoever knows the line adds it.
#[derive(Debug, Clone)]
pub struct Fault {
    pub message: String,
    pub help: &'static str,
}

pub fn fault<T>(message: impl Into<String>, help: &'static str) -> Result<T, Fault> {
    Err(Fault { message: message.into(), help })
}

/// Makes a fault about "the source" or "the target" name its row.
pub fn about(subject: impl FnOnce() -> String) -> impl FnOnce(Fault) -> Fault {
    |fault| Fault { message: format!("{} {}", subject(), fault.message), ..fault }
}

/// The user's text, short enough for a message and with its control characters spelled out.
pub fn excerpt(text: &str) -> String {
    let mut shown = String::new();
    for (count, c) in text.chars().enumerate() {
        match c {
            _ if count == 200 => return shown + "…",
            _ if c.is_control() => shown.extend(c.escape_default()),
            _ => shown.push(c),
        }
    }
    shown
}

pub struct Report<'a> {
    file: &'a str,
    refused: Vec<Problem>,
    warnings: Vec<Problem>,
}

impl<'a> Report<'a> {
    pub fn new(file: &'a str) -> Self {
        Self { file, refused: Vec::new(), warnings: Vec::new() }
    }

    /// A mistake that leaving out a row would not mend.
    pub fn fatal(&self, line: usize, message: impl Into<String>, help: impl Into<String>) -> Problem {
        Problem::at(self.file, line, message, help)
    }

    pub fn refuse(&mut self, line: usize, message: impl Into<String>, help: &str) {
        self.refused.push(Problem::at(self.file, line, message, help));
    }

    pub fn warn(&mut self, line: usize, message: impl Into<String>, help: &str) {
        self.warnings.push(Problem::at(self.file, line, message, help));
    }

    pub fn warn_of_title(&mut self, line: usize, text: &str) {
        self.warn(line, format!("taken for a title: {}", excerpt(text)), "start the line with # to say so");
    }

    /// The value, unless the row is refused.
    pub fn keep<T>(&mut self, line: usize, result: Result<T, Fault>) -> Option<T> {
        result.map_err(|fault| self.refuse(line, fault.message, fault.help)).ok()
    }

    /// The warnings, or the refusals; either in the order of the file.
    pub fn finish(mut self, skip_invalid: bool) -> Result<Vec<Problem>, Problems> {
        if !skip_invalid && !self.refused.is_empty() {
            self.refused.sort_by_key(|problem| problem.line);
            return Err(Problems(self.refused));
        }
        let skipped = |problem: Problem| Problem { message: format!("skipped: {}", problem.message), ..problem };
        self.warnings.extend(self.refused.into_iter().map(skipped));
        self.warnings.sort_by_key(|problem| problem.line);
        Ok(self.warnings)
    }
}
