//! `honeyctl doctor`.

use std::process::Stdio;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::context::{Context, Hosts};
use crate::engine::builder::{self, Builder};
use crate::engine::rollout;
use crate::exit::Exit;
use crate::fleet::{Fleet, Host};
use crate::secrets::{self, SIDECAR};
use crate::wire::calls::Request;
use crate::wire::errors::NotRoot;
use crate::wire::facts::Facts;
use crate::wire::loader::Booting;
use crate::wire::session::{Login, Session};
use crate::{desktop, out};

/// Check both ends for what a deploy needs, and give the remedy for what is lacking
#[derive(clap::Args)]
pub struct Doctor {
    #[command(flatten)]
    hosts: Hosts,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Item {
    what: String,
    verdict: Verdict,
    found: String,
    help: Option<String>,
}

fn item(what: &str, fine: bool, otherwise: Verdict, found: impl ToString, help: &str) -> Item {
    Item {
        what: what.into(),
        verdict: if fine { Verdict::Ok } else { otherwise },
        found: found.to_string(),
        help: (!fine).then(|| help.into()),
    }
}

/// From a result whose error carries its own remedy.
fn outcome<T>(what: &str, result: Result<T, impl std::fmt::Display>, found: &str) -> Item {
    let error = result.err().map(|error| format!("{error:#}"));
    let (said, help) = error
        .as_deref()
        .map_or((found, ""), |error| error.rsplit_once("help: ").unwrap_or((error, "mend that, and try again")));
    item(what, error.is_none(), Verdict::Failed, said.trim(), help)
}

impl Doctor {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let fleet = context.fleet()?;
        let hosts = fleet.hosts(&self.hosts.selectors)?;
        let (here, there) =
            tokio::join!(workstation(&fleet, &hosts), rollout::each(&hosts, self.hosts.parallel.get(), examine));
        let names = hosts.iter().map(|host| &*host.name);
        if context.json {
            let hosts: Vec<_> =
                names.zip(&there).map(|(host, items)| serde_json::json!({ "host": host, "items": items })).collect();
            out::json(&serde_json::json!({ "workstation": here, "hosts": hosts }))?;
        } else {
            std::iter::once(("workstation", &here))
                .chain(names.zip(&there))
                .for_each(|(name, items)| show(name, items));
        }
        let failed = here.iter().chain(there.iter().flatten()).any(|item| item.verdict == Verdict::Failed);
        Ok(if failed { Exit::Failed } else { Exit::Done })
    }
}

fn show(name: &str, items: &[Item]) {
    out::result(name);
    for Item { what, verdict, found, help } in items {
        let verdict = ["ok", "warning", "FAILED"][*verdict as usize];
        let help = help.as_ref().map(|help| format!("\nhelp: {help}")).unwrap_or_default();
        out::result(format!("  {verdict:<8} {what:<14} {found}{help}").replace('\n', &format!("\n{:26}", "")));
    }
}

/// The first line of `tool flag`, if its first number is at least `oldest`.
async fn tool(name: &str, flag: &str, oldest: (u32, u32)) -> Item {
    let mut command = tokio::process::Command::new(name);
    let output = tokio::time::timeout(
        Duration::from_secs(10),
        command.arg(flag).stdin(Stdio::null()).kill_on_drop(true).output(),
    )
    .await;
    let text = output
        .ok()
        .and_then(Result::ok)
        .map(|output| String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned());
    version(name, text.as_deref().and_then(|text| text.lines().next()), oldest, "install")
}

fn version(name: &str, line: Option<&str>, oldest: (u32, u32), how: &str) -> Item {
    let mut numbers =
        line.unwrap_or_default().split(|c: char| !c.is_ascii_digit()).filter_map(|number| number.parse().ok());
    let has = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    let number = |line: &str| Some(line.split([' ', ',']).find(|word| word.contains(char::is_numeric))?.to_owned());
    let found = line.map_or("not found".into(), |line| number(line).unwrap_or(line.to_owned()));
    let newer = if oldest == (0, 0) { String::new() } else { format!(" {}.{} or newer", oldest.0, oldest.1) };
    item(name, line.is_some() && has >= oldest, Verdict::Failed, found.trim(), &format!("{how} {name}{newer}"))
}

async fn workstation(fleet: &Fleet, hosts: &[Host]) -> Vec<Item> {
    let mut items = vec![
        tool("ssh", "-V", (8, 4)).await,
        tool("rsync", "--version", (2, 6)).await,
        tool("git", "--version", (2, 20)).await,
    ];
    items.push(tool("curl", "--version", (7, 75)).await);
    if hosts.iter().any(|host| host.spec.desktop.is_some()) {
        let found = outcome("FreeRDP", desktop::Client::find(), "found");
        items.push(Item { verdict: if found.help.is_some() { Verdict::Warning } else { Verdict::Ok }, ..found });
    }
    items.push(outcome(SIDECAR, secrets::guard(&fleet.root), "kept out of git"));
    let complete = fleet.sidecar().and_then(|sidecar| {
        let wanted =
            hosts.iter().flat_map(|host| host.spec.secrets.iter().map(move |secret| (&host.name, &secret.name)));
        crate::problem::Problems(
            wanted
                .filter(|(host, name)| !sidecar.has(host, name))
                .map(|(host, name)| sidecar.missing(host, name))
                .collect(),
        )
        .or(())
    });
    items.push(outcome("secrets", complete, "none is missing"));
    items
}

async fn examine(host: &Host) -> Vec<Item> {
    let mut session = match Session::reach(host, Login::First).await {
        Ok(session) => session,
        Err(error) => {
            return vec![outcome::<()>(if error.is::<NotRoot>() { "sudo" } else { "ssh" }, Err(error), "")];
        }
    };
    let mut items = vec![
        item("ssh", true, Verdict::Ok, &session.link.destination, ""),
        item("sudo", true, Verdict::Ok, "gives root", ""),
    ];
    let (facts, health) = match async {
        anyhow::Ok((Facts::probe(&mut session, host).await?, session.ask(Request::Health).await?.health()))
    }
    .await
    {
        Ok(both) => both,
        Err(error) => return items.into_iter().chain([outcome::<()>("NixOS", Err(error), "")]).collect(),
    };
    items.push(outcome("identity", facts.check_identity(host), "the right machine"));
    let needed = [("nix", (2, 19)), ("nixos-rebuild", (0, 0)), ("systemctl", (250, 0)), ("curl", (7, 75))];
    for (name, oldest) in needed {
        items.push(version(name, health.tools.get(name).map(String::as_str), oldest, "give the host's system"));
    }
    items.extend(facts.forgets().map(|(what, help)| item("state", false, Verdict::Warning, what, help)));
    items.push(match Booting::of(&mut session, &facts.profile).await.map(|booting| booting.once) {
        Ok(Ok(loader)) => item("reboot", true, Verdict::Ok, format!("on trial: {loader} can boot a system once"), ""),
        Ok(Err(doubt)) => item(
            "reboot",
            false,
            Verdict::Warning,
            format!("has no way back, as {doubt}"),
            "have a console at hand when you give --reboot",
        ),
        Err(error) => outcome::<()>("reboot", Err(error), ""),
    });
    for (path, free) in &health.free {
        let (free, wanted) = (*free, if path == "/nix/store" { 2048 } else { 100 });
        let verdict = if free < wanted / 10 { Verdict::Failed } else { Verdict::Warning };
        items.push(item(
            path,
            free >= wanted,
            verdict,
            format!("{free} MB free"),
            &format!("free some room; `honeyctl gc{}` removes old systems and their kernels", host.selector()),
        ));
    }
    if host.spec.builder().is_none() {
        let memory = health.memory;
        items.push(item(
            "memory",
            memory >= 1500,
            Verdict::Warning,
            format!("{memory} MB with swap"),
            "that is little for evaluating NixOS: set build_on",
        ));
    }
    items.extend(examine_builder(host).await);
    let failed = health.failed;
    let found = if failed.is_empty() { "none has failed".to_owned() } else { format!("failed: {}", failed.join(", ")) };
    items.push(item(
        "units",
        failed.is_empty(),
        Verdict::Warning,
        found,
        "see systemctl status there; a deploy will only warn of them",
    ));
    items.push(item(
        "lock",
        facts.holder.is_none(),
        Verdict::Warning,
        facts.holder.as_deref().unwrap_or("free"),
        "a deploy will wait for it",
    ));
    items
}

async fn examine_builder(host: &Host) -> Vec<Item> {
    let builder = match Builder::of(host).await {
        Ok(Some(builder)) => builder,
        Ok(None) => return Vec::new(),
        Err(error) => return vec![outcome::<()>("builder", Err(error), "")],
    };
    let place = host.spec.build_on.as_deref().unwrap_or_default();
    let nix = version("nix", builder.nix_version().await.as_deref(), (2, 19), &format!("give {place}"));
    let mut items = vec![Item { what: "builder".into(), ..nix }];
    if items.iter().all(|item| item.verdict == Verdict::Ok) {
        let found = builder::inputs(host).await.is_ok();
        let help = format!("give {place} a nixpkgs channel, unless this host is a flake");
        items.push(item("<nixpkgs>", found, Verdict::Warning, if found { "found" } else { "not found" }, &help));
    }
    items
}
