//! Many requests through one curl, here or on the host, each sent to that very machine whatever DNS says.

use std::collections::HashMap;
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::Instant;

use super::http::Http;
use crate::fleet::spec::Side;
use crate::wire::calls::Request;
use crate::wire::session::Session;

pub const AT_ONCE: usize = 8;
const ONE_TRY: Duration = Duration::from_secs(10);
/// Enough for three lost packets on a link with 300 ms round trips.
pub const CONNECTING: Duration = Duration::from_secs(8);
/// A host that answers nothing would otherwise cost a whole try for each handful of requests.
const ONE_CURL: Duration = Duration::from_secs(30);
const UNTRUSTED: &str = "60";
const TIMED_OUT: &str = "28";

#[derive(PartialEq, Eq)]
pub enum Silence {
    /// Neither taken nor refused.
    NoConnection,
    Untrusted,
    Other,
}

pub enum Response {
    None { why: String, kind: Silence },
    Some { status: u16, head: String, body: Vec<u8> },
}

impl Response {
    /// Repeated headers are joined.
    pub fn header(&self, name: &str) -> Option<String> {
        let Self::Some { head, .. } = self else { return None };
        let fields = head.lines().filter_map(|line| line.split_once(':'));
        let values: Vec<_> =
            fields.filter(|(has, _)| has.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim()).collect();
        (!values.is_empty()).then(|| values.join(", "))
    }
}

pub fn bracketed(address: IpAddr) -> String {
    if address.is_ipv6() { format!("[{address}]") } else { address.to_string() }
}

/// For `--connect-to`, which unlike `--resolve` takes the interface of a link-local address.
pub fn connect_to(address: IpAddr, scope: u32) -> String {
    if scope == 0 { format!("::{}:", bracketed(address)) } else { format!("::[{address}%{scope}]:") }
}

/// A string in curl's configuration file.
fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

/// Request N leaves the files N.head and N.body, and a line on stdout.
fn configuration(checks: &[Http], address: IpAddr, scope: u32, started: Instant) -> String {
    let route = connect_to(address, scope);
    let mut text = format!("parallel\nparallel-immediate\nparallel-max = {AT_ONCE}\nno-progress-meter\n");
    for (n, check) in checks.iter().enumerate() {
        let body = if check.body.is_some() { format!("{n}.body") } else { "/dev/null".into() };
        let _ = write!(
            text,
            "{}url = {}\nconnect-to = \"{route}\"\nnoproxy = \"*\"\ngloboff\npath-as-is\nsilent\nuser-agent = honeyctl\nmax-time = {}\nconnect-timeout = {}\n\
             dump-header = {n}.head\noutput = {body}\nwrite-out = \"{n} %{{http_code}} %{{exitcode}} %{{time_connect}} %{{errormsg}}\\n\"\n{}",
            if n == 0 { "" } else { "next\n" },
            quoted(&check.url),
            check.patience.left(started).min(ONE_TRY).as_secs(),
            CONNECTING.as_secs(),
            if check.insecure { "insecure\n" } else { "" },
        );
        if let Some(accept) = &check.accept {
            let _ = writeln!(text, "header = {}", quoted(&format!("Accept: {accept}")));
        }
    }
    text
}

/// The response to each check, and the address that was asked.
pub async fn fetch(
    session: &mut Session,
    side: Side,
    checks: &[Http],
    started: Instant,
) -> Result<(Vec<Response>, IpAddr)> {
    if side == Side::Workstation {
        let address = session.address.context(
            "the workstation has no address for this host, as ssh goes through a proxy\nhelp: check from the host",
        )?;
        return Ok((from_workstation(address, session.scope, checks, started).await?, address));
    }
    let address = Ipv4Addr::LOCALHOST.into();
    let fetch = Request::Fetch { seconds: ONE_CURL.as_secs(), config: configuration(checks, address, 0, started) };
    let (report, files) = session.ask(fetch).await?.fetched();
    Ok((responses(checks.len(), &report, files.into_iter().collect()), address))
}

pub async fn from_workstation(address: IpAddr, scope: u32, checks: &[Http], started: Instant) -> Result<Vec<Response>> {
    let scratch = crate::disk::private_dir(std::env::temp_dir())?;
    let report = scratch.path().join("report");
    std::fs::write(scratch.path().join("config"), configuration(checks, address, scope, started))?;
    let mut curl = tokio::process::Command::new("curl");
    curl.args(["-q", "--config", "config"]).current_dir(scratch.path()).process_group(0).kill_on_drop(true);
    curl.stdin(Stdio::null()).stdout(std::fs::File::create(&report)?).stderr(Stdio::null());
    let mut curl = curl.spawn().context("curl cannot be run: install it")?;
    let _ = tokio::time::timeout(ONE_CURL, curl.wait()).await;
    let read =
        |entry: std::fs::DirEntry| Some((entry.file_name().into_string().ok()?, std::fs::read(entry.path()).ok()?));
    let files = std::fs::read_dir(scratch.path())?.flatten().filter_map(read).collect();
    Ok(responses(checks.len(), &std::fs::read(report)?, files))
}

/// Reads what curl printed and wrote for so many requests.
fn responses(requests: usize, report: &[u8], mut files: HashMap<String, Vec<u8>>) -> Vec<Response> {
    let report = String::from_utf8_lossy(report);
    let lines: HashMap<&str, &str> = report.lines().filter_map(|line| line.split_once(' ')).collect();
    let response = |n: usize| {
        let mut words = lines.get(&*n.to_string()).unwrap_or(&"0 - 0 curl did not finish").splitn(4, ' ');
        let (status, code) = (words.next().and_then(|status| status.parse().ok()), words.next());
        let connected = words.next().is_some_and(|seconds| seconds.contains(|digit| ('1'..='9').contains(&digit)));
        let kind = match code {
            Some(UNTRUSTED) => Silence::Untrusted,
            Some(TIMED_OUT) if !connected => Silence::NoConnection,
            _ => Silence::Other,
        };
        match (status, code) {
            (Some(status @ 100..), Some("0" | "")) => Response::Some {
                status,
                head: String::from_utf8_lossy(&files.remove(&format!("{n}.head")).unwrap_or_default()).into_owned(),
                body: files.remove(&format!("{n}.body")).unwrap_or_default(),
            },
            _ => Response::None { why: words.next().unwrap_or_default().to_owned(), kind },
        }
    };
    (0..requests).map(response).collect()
}
