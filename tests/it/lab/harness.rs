//! Runs a test on the workstation of a fresh lab, and lets it drive honeyctl and look at the hosts.

use std::fmt;
use std::fs::{self, File};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{env, thread};

use crate::write_file;

/// The folder of the lab's commands.
pub const TOOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/lab");

const INSIDE: &str = "LAB_TEST";
const FINISHED: &str = "lab: the test ran to its end";
const TEST_SECONDS: &str = "900";
const COMMAND_SECONDS: u64 = 500;

/// Runs `body` in a lab of this many hosts. A test may open only one lab.
pub fn lab(hosts: usize, body: impl FnOnce(&Lab)) {
    lab_with(&["--hosts", &hosts.to_string()], body);
}

/// Runs `body` in a lab whose one host is a virtual machine that boots with `systemd-boot` or `grub`.
/// A failure shows where the machine stands.
pub fn vm(loader: &str, body: impl FnOnce(&Lab)) {
    lab_with(&["--vm", loader], |lab| {
        let Err(failure) = catch_unwind(AssertUnwindSafe(|| body(lab))) else { return };
        let inside = "set +e; cat /proc/uptime /proc/cmdline; ps axf; systemctl list-jobs; tail /run/honeyctl/*/*.log
            journalctl --no-pager --output short-monotonic --lines 60";
        eprintln!("{}\n{}", lab.sh("$LAB/serial lab1 | tail -n 60"), lab.try_on("lab1", inside));
        resume_unwind(failure)
    });
}

/// Runs `body` under `lab/run` with these flags and those in `LAB_FLAGS`, by starting the current
/// test again in there. `LAB_DEADLINE` gives it another number of seconds.
pub fn lab_with(flags: &[&str], body: impl FnOnce(&Lab)) {
    if env::var_os(INSIDE).is_some() {
        let path = |name| PathBuf::from(env::var_os(name).expect("set by lab/run"));
        // The default key exchange of some releases costs a quarter of a second of processor time a login.
        let config = path("HOME").join(".ssh/config");
        let quicker = format!("KexAlgorithms curve25519-sha256\n{}", fs::read_to_string(&config).unwrap());
        fs::write(config, quicker).unwrap();
        // Most tests start services that cannot crash, and need not wait to see that.
        fs::write(path("FLEET").join("honeyctl.toml"), "format = 1\n[defaults]\nwatch = 0\n").unwrap();
        Command::new("git").args(["commit", "-qam", "Do not watch"]).current_dir(path("FLEET")).status().unwrap();
        body(&Lab { fleet: path("FLEET"), site: path("SITE") });
        println!("\n{FINISHED}");
        return;
    }

    let thread = thread::current();
    let test = thread.name().expect("a test's thread bears its name");
    let output = Command::new("setpriv")
        .args(["--pdeathsig", "TERM", "timeout", "--foreground"])
        .arg(env::var("LAB_DEADLINE").unwrap_or(TEST_SECONDS.into()))
        .arg(format!("{TOOLS}/run"))
        .args(flags)
        .args(env::var("LAB_FLAGS").unwrap_or_default().split_whitespace())
        .arg("--")
        .arg(env::current_exe().unwrap())
        .args([test, "--exact", "--include-ignored", "--nocapture"])
        .env(INSIDE, test)
        .env("HONEYCTL_BIN", env!("CARGO_BIN_EXE_honeyctl"))
        .output()
        .expect("lab/run starts");

    let stdout = String::from_utf8_lossy(&output.stdout);
    // The inner runner's summary would be counted as a second test.
    for line in stdout.lines().filter(|l| !l.starts_with("test result:")) {
        println!("{line}");
    }
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    assert_ne!(output.status.code(), Some(124), "the lab ran out of time");
    assert!(output.status.success(), "failed in the lab; see above");
    assert!(stdout.contains(FINISHED), "the test did not run to its end");
}

/// Waits until `condition` holds, and panics with `what` after that many seconds.
#[track_caller]
pub fn eventually(seconds: u64, what: &str, condition: impl FnMut() -> bool) {
    assert!(within(seconds, condition), "not within {seconds} s: {what}");
}

fn within(seconds: u64, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed().as_secs() >= seconds {
            return false;
        }
        thread::sleep((start.elapsed() / 20).clamp(Duration::from_millis(2), Duration::from_millis(200)));
    }
    true
}

/// The workstation of a running lab.
pub struct Lab {
    pub fleet: PathBuf,
    pub site: PathBuf,
}

impl Lab {
    /// Runs honeyctl in the fleet; `args` is split on spaces.
    #[track_caller]
    pub fn honeyctl(&self, args: &str) -> Out {
        self.spawn(args).finish()
    }

    /// Starts honeyctl in the background.
    pub fn spawn(&self, args: &str) -> Running {
        self.start("honeyctl", args.split_whitespace())
    }

    /// Runs bash on the workstation, in the fleet. `$LAB` is the folder of the lab's commands.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Out {
        self.spawn_sh(script).finish()
    }

    pub fn spawn_sh(&self, script: &str) -> Running {
        self.start("bash", ["-c", script])
    }

    /// Runs `bash -e` as root on a host's console, and returns what it printed, trimmed.
    #[track_caller]
    pub fn on(&self, host: &str, script: &str) -> String {
        self.try_on(host, script).exits(0).stdout.trim().to_owned()
    }

    #[track_caller]
    pub fn try_on(&self, host: &str, script: &str) -> Out {
        self.tool("console", [host, "/usr/bin/bash", "-ec", script])
    }

    /// `off`, `on`, `start`, `cycle`, `freeze` or `thaw`.
    #[track_caller]
    pub fn power(&self, host: &str, action: &str) {
        self.tool("power", [host, action]).exits(0);
    }

    /// `down`, `up` or `delay MS`.
    #[track_caller]
    pub fn net(&self, host: &str, action: &str) {
        self.tool("net", [host].into_iter().chain(action.split(' '))).exits(0);
    }

    /// Writes a file of the fleet, and the folders above it.
    pub fn write(&self, relative: &str, text: &str) {
        write_file(&self.fleet.join(relative), text);
    }

    pub fn append(&self, relative: &str, text: &str) {
        let before = fs::read_to_string(self.fleet.join(relative)).unwrap_or_default();
        self.write(relative, &(before + text));
    }

    /// Makes these definitions the whole of the module that the host's configuration.nix imports.
    pub fn nix(&self, host: &str, definitions: &str) {
        self.write(
            &format!("hosts/{host}/nixos/local.nix"),
            &format!("{{ config, lib, pkgs, ... }}:\n{{\n{definitions}\n}}\n"),
        );
    }

    /// Writes a file of the site and commits it.
    #[track_caller]
    pub fn commit_site(&self, relative: &str, text: &str) {
        write_file(&self.site.join(relative), text);
        self.sh("cd \"$SITE\" && git add --all && git commit --allow-empty -m 'Edit the site'").exits(0);
    }

    /// The status, Location and body of example.org's `path` on a host. No answer is status 0.
    pub fn get(&self, host: &str, path: &str) -> (u16, String, String) {
        let url = format!("http://{host}{path}");
        let flags = ["-sig", "--path-as-is", "-m10", "-HHost: example.org", &url];
        let answer = self.start("curl", flags).finish().stdout;
        let (head, body) = answer.split_once("\r\n\r\n").unwrap_or_default();
        let status = head.split(' ').nth(1).and_then(|code| code.parse().ok());
        let location = head.lines().find_map(|line| line.strip_prefix("Location: "));
        (status.unwrap_or(0), location.unwrap_or_default().to_owned(), body.to_owned())
    }

    /// The store path of the running system.
    #[track_caller]
    pub fn system(&self, host: &str) -> String {
        self.on(host, "readlink -f /run/current-system")
    }

    /// The store path that the system profile names.
    #[track_caller]
    pub fn profile(&self, host: &str) -> String {
        self.on(host, "readlink -f /nix/var/nix/profiles/system")
    }

    /// The store path of the system that last booted.
    #[track_caller]
    pub fn booted(&self, host: &str) -> String {
        self.on(host, "readlink -f /run/booted-system")
    }

    /// What a virtual machine has written to its serial port, in all its boots.
    #[track_caller]
    pub fn serial(&self, host: &str) -> String {
        self.tool("serial", [host]).exits(0).stdout
    }

    /// How often a virtual machine has started, however far it got.
    #[track_caller]
    pub fn boots(&self, host: &str) -> usize {
        self.serial(host).lines().filter(|line| line.starts_with("lab: boot ")).count()
    }

    /// How often Nix has evaluated or built on a host.
    #[track_caller]
    pub fn builds(&self, host: &str) -> usize {
        self.traced(host, "build ")
    }

    /// How often switch-to-configuration has run `test`, `switch` or `boot` on a host.
    #[track_caller]
    pub fn activations(&self, host: &str) -> usize {
        self.traced(host, "activate ")
    }

    #[track_caller]
    fn traced(&self, host: &str, kind: &str) -> usize {
        let trace = self.on(host, "cat /var/log/lab/trace");
        trace.lines().filter(|line| line.starts_with(kind)).count()
    }

    #[track_caller]
    fn tool<'a>(&self, name: &str, args: impl IntoIterator<Item = &'a str>) -> Out {
        self.start(&format!("{TOOLS}/{name}"), args).finish()
    }

    fn start<'a>(&self, program: &str, args: impl IntoIterator<Item = &'a str>) -> Running {
        static STARTED: AtomicUsize = AtomicUsize::new(0);
        // Files, since a pipe stays open for as long as any daemon that the command left behind.
        let number = STARTED.fetch_add(1, Ordering::Relaxed);
        let output = PathBuf::from(format!("/run/lab/output-{number}"));
        let file = |stream| File::create(output.with_extension(stream)).unwrap();
        let args: Vec<&str> = args.into_iter().collect();
        let child = Command::new(program)
            .args(&args)
            .current_dir(&self.fleet)
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(file("stdout"))
            .stderr(file("stderr"))
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {program}: {error}"));
        Running { pid: child.id(), command: format!("{program} {}", args.join(" ")), child, output }
    }
}

/// A command in the background. It ends with the lab at the latest.
pub struct Running {
    pid: u32,
    command: String,
    child: Child,
    output: PathBuf,
}

impl Running {
    /// Waits until the command has printed `text`, on either stream.
    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        within(COMMAND_SECONDS, || self.has_ended() || self.so_far().contains(text));
        self.so_far().says(text);
    }

    /// Signals the command alone: `INT`, `KILL`, `STOP` and so on.
    #[track_caller]
    pub fn signal(&self, name: &str) {
        kill(name, &self.pid.to_string());
    }

    /// Signals the command and its children, as a terminal does on Ctrl-C.
    #[track_caller]
    pub fn signal_group(&self, name: &str) {
        kill(name, &format!("-{}", self.pid));
    }

    #[track_caller]
    pub fn finish(mut self) -> Out {
        let ended = within(COMMAND_SECONDS, || self.has_ended());
        assert!(ended, "still running after {COMMAND_SECONDS} s: {}", self.so_far());
        let status = self.child.wait().unwrap();
        let code = status.code().or(status.signal().map(|n| 128 + n)).unwrap();
        Out { code, ..self.so_far() }
    }

    /// Does not reap the process, so that its id stays safe to signal.
    fn has_ended(&self) -> bool {
        fs::read_to_string(format!("/proc/{}/stat", self.pid)).map_or(true, |stat| stat.contains(") Z "))
    }

    fn so_far(&self) -> Out {
        let read = |stream| {
            let bytes = fs::read(self.output.with_extension(stream)).unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        };
        Out { command: self.command.clone(), code: -1, stdout: read("stdout"), stderr: read("stderr") }
    }
}

#[track_caller]
fn kill(signal: &str, target: &str) {
    let status = Command::new("kill").args(["-s", signal, "--", target]).status();
    assert!(status.unwrap().success(), "cannot send {signal} to {target}");
}

/// What a command did. Death by a signal is 128 plus its number, as in a shell.
#[derive(Debug)]
pub struct Out {
    command: String,
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Out {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert!(self.code == code, "expected exit {code}: {self}");
        self
    }

    /// Asserts that `text` is on stdout or stderr.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.contains(text), "expected {text:?}: {self}");
        self
    }

    #[track_caller]
    pub fn never_says(self, text: &str) -> Self {
        assert!(!self.contains(text), "did not expect {text:?}: {self}");
        self
    }

    fn contains(&self, text: &str) -> bool {
        self.stdout.contains(text) || self.stderr.contains(text)
    }
}

impl fmt::Display for Out {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { command, code, stdout, stderr } = self;
        write!(f, "`{command}` (exit {code})\n--- stdout\n{stdout}\n--- stderr\n{stderr}")
    }
}
