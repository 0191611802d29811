//! Finding FreeRDP, and speaking to each of its two versions.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::ensure;

use super::{Login, refuse_flag};
use crate::problem::Problem;
use crate::secrets::Secret;

const X11: [&str; 3] = ["xfreerdp3", "xfreerdp", "xfreerdp2"];
const WITHOUT_X11: [&str; 5] = ["sdl-freerdp3", "sdl-freerdp", "wlfreerdp3", "wlfreerdp", "wlfreerdp2"];

pub(super) const NO_DISPLAY: &str = "failed to open display";
pub(super) const NEEDS_DISPLAY: &str = "run this in a graphical session, where DISPLAY is set";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Version {
    Two,
    Three,
}

#[derive(Debug, Clone)]
pub struct Client {
    pub(super) program: PathBuf,
    version: Version,
}

/// How to start the client. The password is in `input` alone.
pub(super) struct Call {
    pub arguments: Vec<String>,
    pub input: Secret,
}

impl Client {
    /// FreeRDP 2 or 3 on PATH. The X11 client comes first, unless there is no X display.
    pub fn find() -> Result<Self, Problem> {
        let has_x11 = std::env::var_os("DISPLAY").is_some_and(|display| !display.is_empty());
        Self::find_in(&std::env::var_os("PATH").unwrap_or_default(), has_x11)
    }

    pub fn find_in(path: &OsStr, has_x11: bool) -> Result<Self, Problem> {
        let names = if has_x11 { [&X11[..], &WITHOUT_X11] } else { [&WITHOUT_X11[..], &X11] }.concat();
        let programs = names.iter().flat_map(|name| std::env::split_paths(path).map(move |folder| folder.join(name)));
        let mut unusable = None;
        for program in programs.filter(|program| program.is_file()) {
            let said = ask_version(&program).unwrap_or_default();
            if let Some(version) = version(&said) {
                return Ok(Self { program, version });
            }
            unusable.get_or_insert((program, said));
        }
        // FreeRDP 2 wants a display even to tell its version.
        if unusable.as_ref().is_some_and(|(_, said)| said.contains(NO_DISPLAY)) {
            return Err(Problem::usage("FreeRDP cannot open a display", NEEDS_DISPLAY));
        }
        Err(Problem::usage(
            match unusable {
                Some((program, _)) => format!("`{} --version` does not report FreeRDP 2 or 3", program.display()),
                None => "FreeRDP is not on PATH".to_owned(),
            },
            "install it: `freerdp` in nixpkgs and Homebrew, `freerdp3-x11` or `freerdp2-x11` in Debian",
        ))
    }

    pub(super) fn call(&self, login: &Login, password: &Secret, certificate: String) -> anyhow::Result<Call> {
        let password = one_line(password)?;
        for (index, flag) in login.flags.iter().enumerate() {
            if let Some(why) = refuse_flag(flag) {
                anyhow::bail!("extra FreeRDP flag number {} is refused: {why}", index + 1);
            }
        }
        let Login { host_name, address, port, user, .. } = login;
        let is_bare_ipv6 = address.contains(':') && !address.starts_with('[');
        let server = if is_bare_ipv6 { format!("/v:[{address}]:{port}") } else { format!("/v:{address}:{port}") };
        let mut arguments = vec![server, format!("/u:{user}"), format!("/t:{host_name}"), certificate];
        // An impostor could otherwise offer RDP's own security layer, which has no certificate to check.
        arguments.push(if self.version == Version::Two { "-sec-rdp" } else { "/sec:rdp:off" }.into());
        arguments.extend(login.size.iter().map(|size| format!("/size:{size}")));
        arguments.extend(login.depth.map(|depth| format!("/bpp:{depth}")));
        arguments.extend(login.flags.iter().cloned());
        ensure!(!arguments.concat().contains(char::is_control), "the RDP address, user and size must each be one line");

        Ok(match self.version {
            // Without `force`, 2 connects but never logs in.
            Version::Two => {
                arguments.push("/from-stdin:force".into());
                Call { arguments, input: format!("{password}\n").into() }
            }
            // Several releases of 3 cannot read `/from-stdin` from a pipe.
            Version::Three => Call {
                input: format!("{}\n/p:{password}\n", arguments.join("\n")).into(),
                arguments: vec!["/args-from:stdin".into()],
            },
        })
    }
}

fn one_line(password: &Secret) -> anyhow::Result<&str> {
    const LONGEST: usize = 255;
    let line = str::from_utf8(password.expose()).unwrap_or_default().trim_end_matches(['\r', '\n']);
    ensure!(
        (1..=LONGEST).contains(&line.len()) && !line.contains(['\r', '\n', '\0']),
        "the RDP password must be one line of UTF-8, of 1 to {LONGEST} bytes\n\
         help: if its command prints more, add `| head -n 1`"
    );
    Ok(line)
}

/// Names say nothing: `xfreerdp` is 2 in Debian and 3 in nixpkgs.
fn ask_version(program: &Path) -> Option<String> {
    let mut command = Command::new(program);
    command.arg("--version").stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().ok()?;
    let deadline = Instant::now() + Duration::from_secs(10);
    while child.try_wait().ok()?.is_none() {
        if Instant::now() > deadline {
            let _ = child.kill().and_then(|()| child.wait());
            return None;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    let output = child.wait_with_output().ok()?;
    Some(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

/// From "This is FreeRDP version 3.10.3 (…)", with or without `[PROGRAM]` before the number.
fn version(said: &str) -> Option<Version> {
    said.split_once("FreeRDP version")?.1.split_whitespace().find_map(|word| match word.split_once('.')?.0 {
        "2" => Some(Version::Two),
        "3" => Some(Version::Three),
        _ => None,
    })
}
