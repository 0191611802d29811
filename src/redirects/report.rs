//! Collects what is wrong with the rows of one file.

use crate::problem::{Problem, Problems};
use crate::text::count;

const MOST_ERRORS: usize = 20;
const MOST_WARNINGS: usize = 100;
const LONGEST_MESSAGE: usize = 600;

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

/// The earliest problems of a file, and a count of the rest: a wrong file has one on every line.
struct Earliest {
    most: usize,
    kept: Vec<Problem>,
    total: usize,
}

impl Earliest {
    fn new(most: usize) -> Self {
        Self { most, kept: Vec::new(), total: 0 }
    }

    fn push(&mut self, mut problem: Problem) {
        if let Some((end, _)) = problem.message.char_indices().nth(LONGEST_MESSAGE) {
            problem.message.replace_range(end.., "…");
        }
        self.total += 1;
        let at = self.kept.partition_point(|known| known.line <= problem.line);
        if self.kept.last() == Some(&problem) {
            self.total -= 1;
        } else if at < self.most {
            self.kept.insert(at, problem);
            self.kept.truncate(self.most);
        }
    }

    fn finish(mut self, file: &str, what: &str, help: &str) -> Vec<Problem> {
        let rest = self.total - self.kept.len();
        let message = format!("{} not shown, of {} in all", count(rest, what), self.total);
        self.kept.extend((rest > 0).then(|| Problem::in_file(file, message, help)));
        self.kept
    }
}

pub struct Report<'a> {
    file: &'a str,
    /// Whether a bad row is left out with a warning.
    skip_invalid: bool,
    refused: Earliest,
    warnings: Earliest,
}

impl<'a> Report<'a> {
    pub fn new(file: &'a str, skip_invalid: bool) -> Self {
        let refused = Earliest::new(if skip_invalid { MOST_WARNINGS } else { MOST_ERRORS });
        Self { file, skip_invalid, refused, warnings: Earliest::new(MOST_WARNINGS) }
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
    pub fn finish(self) -> Result<Vec<Problem>, Problems> {
        let refused =
            self.refused.finish(self.file, "bad row", "mend the rows above, or check that this is the right file");
        if !self.skip_invalid && !refused.is_empty() {
            return Err(Problems(refused));
        }
        let mut warnings = self.warnings.finish(self.file, "warning", "see to those above, and the next are shown");
        let skipped = |problem: Problem| Problem { message: format!("skipped: {}", problem.message), ..problem };
        warnings.extend(refused.into_iter().map(skipped));
        warnings.sort_by_key(|problem| problem.line.unwrap_or(usize::MAX));
        Ok(warnings)
    }
}
