//! Questions to the person at the terminal, one at a time. Without a terminal there are none.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};
use tokio::sync::Mutex;

use crate::text::printable;
use crate::{out, progress};

static TURN: Mutex<()> = Mutex::const_new(());

pub fn possible() -> bool {
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
}

async fn ask(question: &str, limit: Duration, read: fn() -> std::io::Result<String>) -> Option<String> {
    if !possible() {
        return None;
    }
    let _turn = TURN.lock().await;
    progress::hide(true);
    let (question, settings) = (printable(question), tcgetattr(std::io::stdin()));
    out::in_turn(move || drop(write!(std::io::stderr(), "{question}")));
    let answer = tokio::time::timeout(limit, tokio::task::spawn_blocking(read)).await;
    // A reader that is given up on has left the terminal without its echo.
    if let (Err(_), Ok(settings)) = (&answer, settings) {
        let _ = tcsetattr(std::io::stdin(), OptionalActions::Now, &settings);
        out::note("");
    }
    progress::hide(false);
    answer.ok()?.ok()?.ok()
}

pub async fn hidden(question: &str) -> Option<String> {
    hidden_within(question, Duration::MAX).await
}

pub async fn hidden_within(question: &str, limit: Duration) -> Option<String> {
    ask(question, limit, rpassword::read_password).await
}

pub async fn line(question: &str) -> Option<String> {
    let read = || std::io::stdin().lines().next().unwrap_or_else(|| Ok(String::new()));
    ask(question, Duration::MAX, read).await
}

pub async fn yes(question: &str) -> bool {
    line(&format!("{question} [y/N] "))
        .await
        .is_some_and(|answer| matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
