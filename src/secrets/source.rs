//! Getting a secret's value from where the sidecar says that it is.

use std::fmt;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::Secret;

/// Long enough to type a passphrase or touch a key.
pub const DEADLINE: Duration = Duration::from_secs(120);
const MAX_BYTES: usize = 16 << 20;
const TRY_IT: &str = "run the command by hand in the fleet's root to see why";

pub enum Source {
    Text(Secret),
    File(PathBuf),
    Command(Vec<String>),
}

/// A command's words may hold a token.
impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Text(_) => "Text",
            Self::File(_) => "File",
            Self::Command(_) => "Command",
        })
    }
}

#[derive(Debug)]
pub struct Failure {
    pub what: String,
    pub help: &'static str,
}

fn failure(what: impl Into<String>, help: &'static str) -> Failure {
    Failure { what: what.into(), help }
}

impl Source {
    /// Strings and files come byte for byte. So does a command's output, unless it is one line of text: that
    /// loses its line end, since `pass show` adds one to a password, while an SSH key is useless without its own.
    pub fn fetch(&self, root: &Path, deadline: Duration) -> Result<Secret, Failure> {
        let bytes = match self {
            Self::Text(secret) => return Ok(secret.clone()),
            Self::File(path) => read(path).map_err(|error| {
                failure(
                    format!("its file cannot be read: {error}"),
                    "mend the path, which counts from the fleet's root",
                )
            })?,
            Self::Command(words) => run(words, root, deadline)?,
        };
        if bytes.len() > MAX_BYTES {
            return Err(too_large());
        }
        Ok(bytes.into())
    }
}

fn too_large() -> Failure {
    failure(
        format!("it is larger than {} MiB", MAX_BYTES >> 20),
        "ship it encrypted with [[sync]], and keep its key here",
    )
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a named pipe would wait for ever.
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn run(words: &[String], root: &Path, deadline: Duration) -> Result<Vec<u8>, Failure> {
    let (program, arguments) = words.split_first().ok_or_else(|| failure("its command is empty", "name a program"))?;
    let program = if program.contains('/') { crate::disk::locate(root, program) } else { Ok(program.into()) };
    let program = program.map_err(|(what, help)| failure(format!("its command {what}"), help))?;
    // A person needs the command's prompts and complaints; a log must not get what it may blurt out.
    let stderr = if io::stderr().is_terminal() { Stdio::inherit() } else { Stdio::null() };
    let mut command = Command::new(program);
    command.args(arguments).current_dir(root).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(stderr);
    let mut child = command.spawn().map_err(|error| {
        let help =
            "install the program; in a list each word is a string of its own, as in [ \"pass\" \"show\" \"name\" ]";
        failure(format!("its command cannot be started: {error}"), help)
    })?;
    let output = collect(&mut child, deadline);
    let _ = child.kill();
    let _ = child.wait();

    let mut output = output?;
    if let Some(line) = only_line(&output) {
        output.truncate(line.len());
    }
    if output.is_empty() {
        return Err(failure("its command printed nothing", TRY_IT));
    }
    Ok(output)
}

/// The output of a child that succeeds in time. An agent that it leaves behind may keep the pipe open, so the end
/// of the output is awaited only briefly once the child is gone.
fn collect(child: &mut Child, deadline: Duration) -> Result<Vec<u8>, Failure> {
    const POLL: Duration = Duration::from_millis(2);
    const LINGER: Duration = Duration::from_secs(2);
    let (sender, chunks) = mpsc::sync_channel(4);
    if let Some(mut stdout) = child.stdout.take() {
        std::thread::spawn(move || {
            let mut buffer = [0; 8192];
            while let Ok(length @ 1..) = stdout.read(&mut buffer)
                && sender.send(buffer[..length].to_vec()).is_ok()
            {}
        });
    }
    let started = Instant::now();
    let mut output = Vec::new();
    while started.elapsed() < deadline {
        let status = child.try_wait().map_err(|error| failure(format!("its command was lost: {error}"), TRY_IT))?;
        if let Some(status) = status.filter(|status| !status.success()) {
            return Err(failure(format!("its command failed ({status})"), TRY_IT));
        }
        match chunks.recv_timeout(if status.is_some() { LINGER } else { POLL }) {
            Ok(chunk) if output.len() + chunk.len() > MAX_BYTES => return Err(too_large()),
            Ok(chunk) => output.extend(chunk),
            Err(_) if status.is_some() => return Ok(output),
            Err(RecvTimeoutError::Disconnected) => std::thread::sleep(POLL),
            Err(RecvTimeoutError::Timeout) => {}
        }
    }
    Err(failure(
        format!("its command did not finish within {} s", deadline.as_secs()),
        "unlock the password store first",
    ))
}

/// The line without its end, if `bytes` is one line of text. A binary key that happens to end in 0x0a is not.
fn only_line(bytes: &[u8]) -> Option<&str> {
    let line = str::from_utf8(bytes).ok()?.strip_suffix('\n')?;
    Some(line.strip_suffix('\r').unwrap_or(line)).filter(|line| !line.contains(|c: char| c.is_control() && c != '\t'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_that_hangs_is_ended_at_the_deadline() {
        let started = Instant::now();
        let hang = Source::Command(vec!["sleep".into(), "60".into()]);
        let failure = hang.fetch(Path::new("/"), Duration::from_secs(1)).unwrap_err();
        assert_eq!(failure.what, "its command did not finish within 1 s");
        assert!(started.elapsed() < Duration::from_secs(30));
    }
}
