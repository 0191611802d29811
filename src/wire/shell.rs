//! A bash on a host as a stream of lines, and whether it still answers pings.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio::process::{Child, ChildStdin};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::ssh::Link;

/// Enough for the largest redirect map, in base64.
const LONGEST_LINE: u64 = 1 << 29;
/// A silence so long means that the link was down for a while.
const FALTER: Duration = Duration::from_secs(4);

pub enum Line {
    Out(String),
    Err(String),
}

pub struct Shell {
    pub child: Child,
    pub stdin: ChildStdin,
    pub lines: mpsc::Receiver<Line>,
    pub tasks: JoinSet<()>,
    pub pulse: Pulse,
}

impl Shell {
    pub fn start(link: &Link) -> Result<Self> {
        let mut child = link.bash()?;
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(stdin), Some(stdout), Some(stderr)) = pipes else { bail!("bash gave no pipes") };
        let ((sender, lines), mut tasks) = (mpsc::channel(256), JoinSet::new());
        let pulse = Pulse(Arc::new(Mutex::new(Beat { heard: Instant::now(), faltered: false })));
        tasks.spawn(read_lines(stdout, Line::Out, sender.clone(), pulse.clone()));
        tasks.spawn(read_lines(stderr, Line::Err, sender, pulse.clone()));
        Ok(Self { child, stdin, lines, tasks, pulse })
    }
}

struct Beat {
    heard: Instant,
    faltered: bool,
}

/// When the host last answered a ping, and whether it has missed some.
#[derive(Clone)]
pub struct Pulse(Arc<Mutex<Beat>>);

impl Pulse {
    fn take(&self) -> MutexGuard<'_, Beat> {
        let mut beat = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        beat.faltered |= beat.heard.elapsed() > FALTER;
        beat
    }

    /// The pings begin now.
    pub fn begin(&self) {
        *self.take() = Beat { heard: Instant::now(), faltered: false };
    }

    pub fn silence(&self) -> Duration {
        self.take().heard.elapsed()
    }

    /// Whether pings were missed since this was last asked.
    pub fn faltered(&self) -> bool {
        std::mem::take(&mut self.take().faltered)
    }
}

async fn read_lines(pipe: impl AsyncRead + Unpin, kind: fn(String) -> Line, lines: mpsc::Sender<Line>, pulse: Pulse) {
    let mut pipe = BufReader::with_capacity(1 << 16, pipe);
    loop {
        let mut line = Vec::new();
        if !matches!((&mut pipe).take(LONGEST_LINE).read_until(b'\n', &mut line).await, Ok(1..)) {
            return;
        }
        let text = String::from_utf8_lossy(line.strip_suffix(b"\n").unwrap_or(&line)).into_owned();
        if text == "@pong" {
            pulse.take().heard = Instant::now();
            // Between requests nobody listens, and pings must not wait for that.
            let _ = lines.try_send(Line::Err(text));
        } else if lines.send(kind(text)).await.is_err() {
            return;
        }
    }
}
