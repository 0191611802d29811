//! What is going on, on stderr: a live line a host on a terminal, plain lines anywhere else.

use std::cell::RefCell;
use std::fmt::Display;
use std::io::IsTerminal;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use console::style;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::out::{self, BARS, printable};

/// Set in verbose mode alone.
static STARTED: OnceLock<Instant> = OnceLock::new();

/// From now on there are only plain lines, each with its time, and traces show.
pub fn be_verbose() {
    let _ = STARTED.set(Instant::now());
}

fn is_verbose() -> bool {
    STARTED.get().is_some()
}

fn timed(text: impl Display) {
    let time = STARTED.get().map(|started| format!("[{:7.3}] ", started.elapsed().as_secs_f64())).unwrap_or_default();
    out::note(format!("{time}{text}"));
}

pub fn trace(text: impl Display) {
    if is_verbose() {
        timed(text);
    }
}

/// Takes the live lines away, as while a person answers a question.
pub fn hide(hidden: bool) {
    out::in_turn(move || {
        let _ = BARS.clear();
        BARS.set_draw_target(if hidden { ProgressDrawTarget::hidden() } else { ProgressDrawTarget::stderr() });
    });
}

pub struct Progress {
    host: String,
    bar: Option<ProgressBar>,
    /// With no other host, steps and output scroll by above the live line. Among many they show within it.
    alone: bool,
    quiet: bool,
    step: RefCell<String>,
    warnings: RefCell<Vec<String>>,
}

impl Progress {
    pub fn new(host: &str, alone: bool) -> Self {
        let live = std::io::stderr().is_terminal() && !BARS.is_hidden() && !is_verbose();
        let bar = live.then(|| {
            let look = ProgressStyle::with_template("{spinner:.yellow} {prefix:.bold} {wide_msg} {elapsed:.dim}");
            ProgressBar::hidden()
                .with_prefix(host.to_owned())
                .with_style(look.unwrap_or_else(|_| ProgressStyle::default_spinner()))
        });
        let (step, warnings) = Default::default();
        Self { host: host.to_owned(), alone, quiet: false, bar, step, warnings }
    }

    /// For a command that only looks: its steps show while they last, and leave no lines.
    pub fn quiet(host: &str) -> Self {
        Self { quiet: !is_verbose(), ..Self::new(host, false) }
    }

    pub fn step(&self, text: impl Display) {
        let text = printable(&text.to_string());
        let earlier = self.step.replace(text.clone());
        match &self.bar {
            Some(bar) => {
                if self.alone {
                    self.note(&text);
                }
                let bar = bar.clone();
                out::in_turn(move || {
                    if earlier.is_empty() {
                        BARS.add(bar.clone()).enable_steady_tick(Duration::from_millis(100));
                    }
                    bar.set_message(text);
                });
            }
            None if self.quiet => {}
            None => self.note(text),
        }
    }

    /// Where this host stands while others go on. Alone, the report follows at once and says it.
    pub fn rest(&self, text: &str) {
        if !self.alone {
            self.step(text);
        }
    }

    /// A line that a program on the host printed.
    pub fn output(&self, line: &str) {
        match &self.bar {
            _ if line.trim().is_empty() || out::is_behind() => {}
            Some(bar) if !self.alone => {
                let text = format!("{} {}", self.step.borrow(), style(printable(line.trim())).for_stderr().dim());
                let bar = bar.clone();
                out::in_turn(move || bar.set_message(text));
            }
            _ => out::note(format!("{} | {line}", self.host)),
        }
    }

    pub fn note(&self, text: impl Display) {
        timed(format_args!("{}: {text}", self.host));
    }

    /// Says a thing once, and keeps it for the report.
    pub fn warn(&self, text: impl Display) {
        let text = text.to_string();
        if !self.warnings.borrow().contains(&text) {
            out::warning(format!("{}: {text}", self.host));
            self.warnings.borrow_mut().push(text);
        }
    }

    /// Takes the live line away, and gives the warnings.
    pub fn finish(&self) -> Vec<String> {
        if let Some(bar) = self.bar.clone() {
            out::in_turn(move || bar.finish_and_clear());
        }
        self.warnings.take()
    }
}
