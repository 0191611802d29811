//! Writing to the user: results on stdout, everything else on stderr. A closed pipe is no error. stderr is
//! written by a thread of its own, so that a pager or a stopped terminal never holds up a deploy.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, OnceLock, mpsc};
use std::time::Duration;

use console::style;
use indicatif::MultiProgress;
use serde::Serialize;

use crate::mask;

/// The live lines at the foot of a terminal.
pub(super) static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

type Writing = Box<dyn FnOnce() + Send>;
static WRITER: OnceLock<mpsc::Sender<Writing>> = OnceLock::new();
static WAITING: AtomicUsize = AtomicUsize::new(0);

/// Does something that writes to stderr, in its turn.
pub(super) fn in_turn(writing: impl FnOnce() + Send + 'static) {
    let writer = WRITER.get_or_init(|| {
        let (sender, queue) = mpsc::channel::<Writing>();
        std::thread::spawn(|| {
            for writing in queue {
                writing();
                WAITING.fetch_sub(1, Ordering::Relaxed);
            }
        });
        sender
    });
    WAITING.fetch_add(1, Ordering::Relaxed);
    let _ = writer.send(Box::new(writing));
}

/// Whether so much waits to be read that what can be had elsewhere is better left out.
pub(super) fn is_behind() -> bool {
    WAITING.load(Ordering::Relaxed) > 200_000
}

/// Waits for all that was said to be written, for up to `limit`.
pub fn flush_within(limit: Duration) {
    if WAITING.load(Ordering::Relaxed) > 0 {
        let (sender, written) = mpsc::channel::<()>();
        in_turn(|| drop(sender));
        let _ = written.recv_timeout(limit);
    }
}

/// For when nothing is on trial: like any program, honeyctl then waits for its reader.
pub fn flush() {
    flush_within(Duration::MAX);
}

/// Bytes for a program or a file, as they are.
pub fn raw(bytes: &[u8]) -> std::io::Result<()> {
    flush();
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}

/// Text as it may be shown: with no secret, and nothing that a terminal would obey.
pub(super) fn printable(text: &str) -> String {
    mask::text(&crate::text::printable(text)).into_owned()
}

pub fn result(text: impl Display) {
    let _ = raw(format!("{}\n", printable(&text.to_string())).as_bytes());
}

pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    let mut value = serde_json::to_value(value)?;
    mask::json(&mut value);
    Ok(raw(format!("{}\n", serde_json::to_string_pretty(&value)?).as_bytes())?)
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
    let line = format!("{label}{}\n", printable(&text.to_string()));
    in_turn(move || drop(BARS.suspend(|| std::io::stderr().write_all(line.as_bytes()))));
}
