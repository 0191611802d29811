//! Questions to the person at the terminal, one at a time. Without a terminal there are none.

use std::io::{IsTerminal, Write};

use tokio::sync::Mutex;

use crate::progress;
use crate::text::printable;

static TURN: Mutex<()> = Mutex::const_new(());

pub fn possible() -> bool {
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
}

async fn ask(question: &str, read: fn() -> std::io::Result<String>) -> Option<String> {
    if !possible() {
        return None;
    }
    let _turn = TURN.lock().await;
    progress::hide(true);
    let _ = write!(std::io::stderr(), "{}", printable(question));
    let answer = tokio::task::spawn_blocking(read).await;
    progress::hide(false);
    answer.ok()?.ok()
}

pub async fn hidden(question: &str) -> Option<String> {
    ask(question, rpassword::read_password).await
}

pub async fn line(question: &str) -> Option<String> {
    let read = || std::io::stdin().lines().next().unwrap_or_else(|| Ok(String::new()));
    ask(question, read).await
}

pub async fn yes(question: &str) -> bool {
    line(&format!("{question} [y/N] "))
        .await
        .is_some_and(|answer| matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
