//! Questions to the person at the terminal, one at a time. Without a terminal there are none.
//! A question that is dropped, as at a deadline, leaves the terminal as it was and takes no later input.

use std::fs::File;
use std::io::{ErrorKind, IsTerminal, Read, Write};
use std::time::Duration;

use rustix::process::{Signal, kill_current_process_group};
use rustix::termios::{
    LocalModes, OptionalActions, QueueSelector, SpecialCodeIndex, Termios, tcflush, tcgetattr, tcsetattr,
};
use tokio::sync::Mutex;

use crate::text::printable;
use crate::{out, progress};

/// macOS cannot wait on /dev/tty in an event loop.
const BETWEEN_LOOKS: Duration = Duration::from_millis(20);

static TURN: Mutex<()> = Mutex::const_new(());

pub fn possible() -> bool {
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
}

/// The terminal while a question stands.
struct Asking {
    terminal: File,
    before: Termios,
    hidden: bool,
    answered: bool,
}

impl Asking {
    fn begin(hidden: bool) -> Option<Self> {
        // Opened anew, as stdin is shared with the shell and must go on blocking.
        let terminal = File::open("/dev/tty").ok()?;
        rustix::io::ioctl_fionbio(&terminal, true).ok()?;
        let before = tcgetattr(&terminal).ok()?;
        if hidden {
            // Ctrl-C ends the line instead, so that the echo is back before the signal comes.
            let mut quiet = before.clone();
            quiet.local_modes.remove(LocalModes::ECHO | LocalModes::ISIG);
            quiet.special_codes[SpecialCodeIndex::VEOL] = before.special_codes[SpecialCodeIndex::VINTR];
            tcsetattr(&terminal, OptionalActions::Now, &quiet).ok()?;
        }
        progress::hide(true);
        Some(Self { terminal, before, hidden, answered: false })
    }

    /// With the byte that ended it.
    async fn line(&mut self) -> Option<Vec<u8>> {
        let (mut line, mut byte) = (Vec::new(), [0]);
        while line.last().is_none_or(|last| ![b'\n', self.interrupt()].contains(last)) {
            match self.terminal.read(&mut byte) {
                Ok(1..) => line.extend(byte),
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                    tokio::time::sleep(BETWEEN_LOOKS).await
                }
                Ok(0) | Err(_) => return None,
            }
        }
        Some(line)
    }

    fn interrupt(&self) -> u8 {
        self.before.special_codes[SpecialCodeIndex::VINTR]
    }
}

impl Drop for Asking {
    fn drop(&mut self) {
        if !self.answered {
            // Half a password must not be left for the shell to read.
            let _ = tcflush(&self.terminal, QueueSelector::IFlush);
        }
        let _ = tcsetattr(&self.terminal, OptionalActions::Now, &self.before);
        if self.hidden || !self.answered {
            out::note("");
        }
        progress::hide(false);
    }
}

async fn ask(question: &str, hidden: bool) -> Option<String> {
    if !possible() {
        return None;
    }
    let _turn = TURN.lock().await;
    let (mut asking, question) = (Asking::begin(hidden)?, printable(question));
    out::in_turn(move || drop(write!(std::io::stderr(), "{question}")));
    let mut line = asking.line().await?;
    if line.pop() == Some(asking.interrupt()) {
        drop(asking);
        let _ = kill_current_process_group(Signal::INT);
        return None;
    }
    asking.answered = true;
    String::from_utf8(line).ok()
}

pub async fn hidden(question: &str) -> Option<String> {
    ask(question, true).await
}

pub async fn line(question: &str) -> Option<String> {
    ask(question, false).await
}

pub async fn yes(question: &str) -> bool {
    line(&format!("{question} [y/N] "))
        .await
        .is_some_and(|answer| matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
