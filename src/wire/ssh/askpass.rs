//! ssh's questions, passed to our terminal. ssh runs outside the terminal's process group, or Ctrl-C would cut
//! the very connection that the undo needs; so it asks through this program, which also spares the user
//! typing a passphrase again for each host and each fresh login.

use std::collections::{BTreeMap, HashSet};
use std::io::{Read, Write};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::sync::Mutex;

use crate::exit::Exit;
use crate::secrets::Secret;
use crate::{out, prompt};

/// Set for ssh alone: the socket on which the login waits for questions.
pub const SOCKET: &str = "HONEYCTL_ASKPASS";
const NOTICE: char = '!';

static KNOWN: Mutex<BTreeMap<String, Secret>> = Mutex::const_new(BTreeMap::new());

/// The whole of this program when ssh has started it.
pub fn relay(socket: &std::ffi::OsStr) -> Exit {
    let kind = if std::env::var_os("SSH_ASKPASS_PROMPT").is_some_and(|kind| kind == "none") { NOTICE } else { '?' };
    let question = std::env::args_os().nth(1).unwrap_or_default();
    let exchange = || -> std::io::Result<Vec<u8>> {
        let mut stream = std::os::unix::net::UnixStream::connect(socket)?;
        write!(stream, "{kind}{}", question.to_string_lossy())?;
        stream.shutdown(std::net::Shutdown::Write)?;
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).map(|_| answer)
    };
    match exchange() {
        Ok(answer) if !answer.is_empty() && out::raw(&answer).is_ok() => Exit::Done,
        _ => Exit::Failed,
    }
}

/// Answers one question. One that this login has `asked` before was answered wrongly.
pub async fn answer(mut stream: UnixStream, asked: &mut HashSet<String>) {
    let mut message = String::new();
    let _ = stream.read_to_string(&mut message).await;
    let Some(question) = message.strip_prefix('?') else {
        return out::note(message.trim_start_matches(NOTICE));
    };
    let mut known = KNOWN.lock().await;
    let answer = match known.get(question).filter(|_| asked.insert(question.to_owned())) {
        Some(answer) => Some(answer.clone()),
        None if question.contains("yes/no") || question.contains("'yes'") => {
            prompt::line(question).await.map(Secret::from)
        }
        None => prompt::hidden(question).await.map(Secret::from),
    };
    let Some(answer) = answer else { return };
    // One-time codes are not worth keeping.
    if question.contains("passphrase") || question.contains("assword:") {
        asked.insert(question.to_owned());
        known.insert(question.to_owned(), answer.clone());
    }
    let _ = stream.write_all(&[answer.expose(), b"\n"].concat()).await;
}
