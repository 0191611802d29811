//! ssh's questions, passed to our terminal. ssh runs outside the terminal's process group, or Ctrl-C would cut
//! the very connection that the undo needs; so it asks through this program, which also spares the user
//! typing a passphrase again for each host and each fresh login.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::sync::Mutex;

use crate::exit::Exit;
use crate::secrets::Secret;
use crate::{out, prompt};

/// Set for ssh alone: the socket on which the login waits for questions.
pub const SOCKET: &str = "HONEYCTL_ASKPASS";
const NOTICE: char = '!';

/// By question, the latest answer first. An undo brings an earlier password back.
static KNOWN: Mutex<BTreeMap<String, Vec<Secret>>> = Mutex::const_new(BTreeMap::new());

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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    HostKey,
    Passphrase,
    Password,
    /// A one-time code or a PIN.
    Other,
}

fn kind(question: &str) -> Kind {
    match () {
        () if question.contains("yes/no") || question.contains("'yes'") => Kind::HostKey,
        () if question.contains("passphrase") => Kind::Passphrase,
        () if question.contains("assword:") => Kind::Password,
        () => Kind::Other,
    }
}

pub(super) struct Question {
    pub text: String,
    stream: UnixStream,
}

impl Question {
    /// What is only a notice is shown at once.
    pub async fn read(mut stream: UnixStream) -> Option<Self> {
        let mut message = String::new();
        let _ = tokio::time::timeout(Duration::from_secs(5), stream.read_to_string(&mut message)).await;
        if let Some(notice) = message.strip_prefix(NOTICE) {
            out::note(notice);
        }
        Some(Self { text: message.strip_prefix('?')?.to_owned(), stream })
    }

    pub fn kind(&self) -> Kind {
        kind(&self.text)
    }
}

/// The questions of one login, each with the answers that it got. One that comes again was answered wrongly.
#[derive(Default)]
pub(super) struct Talk(BTreeMap<String, Vec<Secret>>);

impl Talk {
    pub fn kinds(&self) -> Vec<Kind> {
        self.0.keys().map(|question| kind(question)).collect()
    }

    /// Says whether there was an answer. Only at a `first` login is an empty one passed on, and a wrong one forgotten.
    pub async fn answer(&mut self, question: &mut Question, first: bool) -> bool {
        let mut known = KNOWN.lock().await;
        let kept = known.entry(question.text.clone()).or_default();
        let tried = self.0.entry(question.text.clone()).or_default();
        let is_untried = |answer: &Secret| tried.iter().all(|wrong| wrong.expose() != answer.expose());
        kept.retain(|answer| !first || is_untried(answer));
        let answer = if let Some(answer) = kept.iter().find(|answer| is_untried(answer)) {
            answer.clone()
        } else {
            let typed = match question.kind() {
                Kind::HostKey => prompt::line(&question.text).await,
                Kind::Passphrase | Kind::Password | Kind::Other => prompt::hidden(&question.text).await,
            };
            let Some(typed) = typed.filter(|typed| first || !typed.is_empty()).map(Secret::from) else { return false };
            if matches!(question.kind(), Kind::Passphrase | Kind::Password) {
                kept.insert(0, typed.clone());
            }
            typed
        };
        let _ = question.stream.write_all(&[answer.expose(), b"\n"].concat()).await;
        tried.push(answer);
        true
    }
}
