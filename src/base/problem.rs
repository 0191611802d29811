//! Mistakes in the user's input. Each says where, what, and what next; all of them end in exit status 2.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    /// As the user would name it: relative to the fleet where it lies within. Empty for bad usage.
    pub file: String,
    pub line: Option<usize>,
    pub message: String,
    pub help: String,
}

impl Problem {
    pub fn at(file: impl fmt::Display, line: usize, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { line: Some(line), ..Self::in_file(file, message, help) }
    }

    pub fn in_file(file: impl fmt::Display, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { file: file.to_string(), line: None, message: message.into(), help: help.into() }
    }

    pub fn usage(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self::in_file("", message, help)
    }
}

/// `FILE:LINE: message` and the help beneath it; the caller puts `error:` or `warning:` in front.
impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.file.as_str(), self.line) {
            ("", _) => {}
            (file, Some(line)) => write!(f, "{file}:{line}: ")?,
            (file, None) => write!(f, "{file}: ")?,
        }
        write!(f, "{}\n  help: {}", self.message, self.help)
    }
}

/// Every mistake that was found, so that the user can mend them in one go.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Problems(pub Vec<Problem>);

impl Problems {
    pub fn push(&mut self, problem: Problem) {
        self.0.push(problem);
    }

    /// Gives the value of `result`, or notes its mistakes and carries on.
    pub fn keep<T>(&mut self, result: Result<T, impl Into<Problems>>) -> Option<T> {
        result.map_err(|found| self.0.extend(found.into().0)).ok()
    }

    pub fn distinct(mut self) -> Vec<Problem> {
        let mut seen = std::collections::HashSet::new();
        self.0.retain(|problem| seen.insert(problem.to_string()));
        self.0
    }

    /// `value`, unless something was found. A mistake in a shared file is reported once.
    pub fn or<T>(self, value: T) -> Result<T, Problems> {
        if self.0.is_empty() { Ok(value) } else { Err(Self(self.distinct())) }
    }
}

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Self {
        Self(vec![problem])
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each: Vec<String> = self.0.iter().map(Problem::to_string).collect();
        f.write_str(&each.join("\n"))
    }
}

impl std::error::Error for Problem {}
impl std::error::Error for Problems {}

/// The known word that `typed` was probably meant to be.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    known
        .into_iter()
        .map(|word| (strsim::jaro_winkler(&typed.to_lowercase(), &word.to_lowercase()), word))
        .filter(|(score, _)| *score > 0.75)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, word)| word)
}
