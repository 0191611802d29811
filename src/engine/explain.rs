//! From a host's log to what a person needs: the lines that matter, with the user's own file names.

use crate::fleet::Host;
use crate::render::Bundle;
use crate::wire::calls::{Errand, Job};
use crate::wire::errors::{ErrandFailed, JobFailed};

const LINES_SHOWN: usize = 25;
const NOT_FETCHED: [&str; 4] =
    ["while fetching the input", "while updating the flake input", "unable to download", "Could not read from remote"];
const OUT_OF_MEMORY: [&str; 7] =
    ["SIGKILL", "signal 9", " Killed ", "out of memory", "bad_alloc", "Cannot allocate memory", "Out of Memory"];

/// Takes the staging folders out of a line, so that paths read as they do in the fleet or the site.
pub fn translator<'a>(bundle: Option<&'a Bundle>) -> Box<dyn Fn(&str) -> String + 'a> {
    Box::new(move |line| {
        let Some(bundle) = bundle else { return line.to_owned() };
        let mut line = line.to_owned();
        if let Some(flake) = &bundle.system.flake {
            // Nix reads a flake from a copy in its store, among the copies of its inputs.
            let is_ours = |rest: &str| {
                let file = rest.split([':', '\'', ' ', '"', '`']).next().unwrap_or_default();
                bundle.system.tree.0.contains_key(&format!("{}/{file}", flake.folder))
            };
            line = cut_paths(&line, "-source/", &format!("/{}/", flake.folder), is_ours);
        }
        line = cut_paths(&line, "/nixos/source/flake/", "", |_| bundle.system.external.is_some());
        line = cut_paths(&line, "/nixos/source/files/", "/", |_| bundle.system.external.is_some());
        line = cut_paths(&line, "/honeyctl/fleet/", "", |_| true);
        for site in &bundle.sites {
            line = line.replace(&format!("{}/work/", site.site.folder()), "");
        }
        line.replace(&format!("{}/stage/nixos/", crate::layout::STATE), "the rendered ")
    })
}

/// Replaces each path's beginning, up to and including `marker`, where `applies` to what follows.
fn cut_paths(mut rest: &str, marker: &str, with: &str, applies: impl Fn(&str) -> bool) -> String {
    let mut line = String::new();
    while let Some((before, after)) = rest.split_once(marker) {
        if applies(after) {
            line.extend([before.trim_end_matches(|c: char| !c.is_whitespace() && !"'\"`(:".contains(c)), with]);
        } else {
            line.extend([before, marker]);
        }
        rest = after;
    }
    line + rest
}

/// The failures that have words of their own.
#[derive(PartialEq)]
enum Work {
    Build,
    Compare,
    /// Its own last line says what is wrong.
    Refusal,
    Enlist,
    Activate,
    Publish,
    Reload,
    Confirm,
    Other(&'static str),
}

impl Work {
    fn of(job: &Job) -> Self {
        let known = [
            (matches!(job, Job::Build { .. }), Self::Build),
            (matches!(job, Job::Compare { .. }), Self::Compare),
            (matches!(job, Job::Fits { .. } | Job::Specialise { .. }), Self::Refusal),
            (matches!(job, Job::Enlist { .. }), Self::Enlist),
            (matches!(job, Job::Activate | Job::Boot { .. }), Self::Activate),
            (matches!(job, Job::Publish { .. }), Self::Publish),
            (matches!(job, Job::Reload), Self::Reload),
            (matches!(job, Job::Confirm { .. }), Self::Confirm),
        ];
        known.into_iter().find_map(|(is, work)| is.then_some(work)).unwrap_or(Self::Other(job.name()))
    }
}

/// What went wrong, and what to do about it.
pub fn failure(error: &anyhow::Error, host: &Host) -> String {
    let (job, answer) = if let Some(JobFailed { job, answer }) = error.downcast_ref() {
        (Work::of(job), answer)
    } else if let Some(ErrandFailed { errand, answer }) = error.downcast_ref() {
        (
            if matches!(errand, Errand::Build { .. } | Errand::Evaluate { .. }) {
                Work::Build
            } else {
                Work::Other(errand.name())
            },
            answer,
        )
    } else {
        let text = format!("{error:#}");
        return with_help(text.clone(), disk_full(&text));
    };
    let log = crate::text::printable(&answer.text());
    let mut lines: Vec<&str> = log.lines().filter(|line| !line.trim().is_empty() && !is_backtrace(line)).collect();
    let failed = answer.blamed();
    let starved = OUT_OF_MEMORY.iter().any(|sign| log.contains(sign));
    let what = match job {
        _ if !failed.is_empty() => {
            lines.drain(..lines.iter().position(|line| line.ends_with("; its journal:")).unwrap_or(0));
            failed.iter().map(|(unit, fault)| format!("{unit} {fault}")).collect::<Vec<_>>().join(" and ")
        }
        Work::Build if starved => "the build was killed, most likely for lack of memory".into(),
        Work::Build => {
            // Nix puts its trace first and the cause last.
            let cause = lines.iter().rposition(|line| line.trim_start().starts_with("error:") && !is_echo(line));
            lines.drain(..cause.unwrap_or(0));
            "the system does not build".into()
        }
        Work::Refusal => return lines.join("\n"),
        Work::Compare => {
            lines.drain(..lines.iter().position(|line| line.starts_with("it builds ")).unwrap_or(0));
            "the configuration that was adopted does not build the system that runs".into()
        }
        Work::Enlist if disk_full(&log).is_some() => "the new system does not fit on /boot".into(),
        Work::Enlist => "the new system got no boot entry".into(),
        Work::Activate => "the new system did not activate".into(),
        Work::Publish => "the site was not published".into(),
        Work::Reload => "nginx did not reload".into(),
        Work::Confirm => "the new system could not be made the boot default".into(),
        Work::Other(other) => format!("the step '{other}' failed"),
    };
    let shown = if failed.is_empty() && job != Work::Build {
        lines.split_off(lines.len().saturating_sub(LINES_SHOWN))
    } else {
        lines
    };
    let excerpt: String = shown.iter().take(2 * LINES_SHOWN).map(|line| format!("\n| {line}")).collect();

    let clash = host.spec.sites.iter().find(|site| {
        log.contains("conflicting definition") && log.contains("virtualHosts") && log.contains(&*site.domain)
    });
    let help = if let Some(site) = clash {
        Some(format!(
            "to hand {0} to honeyctl, remove root, locations.\"/\" and the TLS settings from your own services.nginx.virtualHosts.\"{0}\"; the rest can stay",
            site.domain
        ))
    } else if job == Work::Compare {
        Some(format!(
            "it was deployed from elsewhere, or with another nixpkgs: put its real configuration in hosts/{}/nixos/ if this is not it; then give --replace config",
            host.name
        ))
    } else if job == Work::Build && log.contains("requires lock file changes") {
        Some("flake.lock does not fit flake.nix: run `nix flake lock`, or `honeyctl rebuild --upgrade` to renew all of it".into())
    } else if job == Work::Build && NOT_FETCHED.iter().any(|sign| log.contains(sign)) {
        Some(
            "an input could not be fetched. A host fetches as root, without your keys and tokens: evaluate on the workstation, \
             with build_on = \"workstation\" in a fleet or with Nix installed here; or give root on the host a key of its own"
                .into(),
        )
    } else if job == Work::Build && log.contains("security.acme.defaults.email") {
        Some("NixOS 25.11 and older want an address for Let's Encrypt: set acme_email at the top of host.toml".into())
    } else if job == Work::Build && starved {
        Some("give the host more memory or swap, or build elsewhere with build_on in host.toml".into())
    } else if job == Work::Activate && (log.contains("switchInhibitors") || log.contains("status 100")) {
        Some(
            "this change cannot be switched live: use `honeyctl deploy --reboot` or `honeyctl rebuild --reboot`".into(),
        )
    } else if failed.iter().any(|(unit, _)| ["nginx.service", "nginx-config-reload.service"].contains(unit)) {
        Some("mend what nginx names above; `honeyctl plan` shows what you changed in services.nginx".into())
    } else if failed.iter().any(|(unit, _)| ["emergency.target", "rescue.target"].contains(unit)) {
        Some("a mount that fails does this: mend its entry in fileSystems, or give it the option \"nofail\"".into())
    } else if matches!(job, Work::Enlist | Work::Confirm) && disk_full(&log).is_some() {
        Some(format!(
            "if /boot is what is full, `honeyctl gc{}` removes old generations and their kernels, and with --dry-run lists \
             them; the boot loader's configurationLimit keeps it from filling again",
            host.selector()
        ))
    } else if !failed.is_empty() {
        Some("mend the unit, or add it to ignore_units in host.toml".into())
    } else {
        disk_full(&log)
    };
    with_help(what + &excerpt, help)
}

fn disk_full(log: &str) -> Option<String> {
    log.contains("No space left on device")
        .then(|| "a disk on the host is full: free some room, with `honeyctl gc` or nix-collect-garbage".into())
}

fn with_help(text: String, help: Option<String>) -> String {
    help.map_or(text.clone(), |help| format!("{text}\nhelp: {help}"))
}

/// Errors that only repeat that an earlier one happened.
fn is_echo(line: &str) -> bool {
    ["dependencies of derivation", "dependency failed", "non-zero exit status"].iter().any(|sign| line.contains(sign))
}

fn is_backtrace(line: &str) -> bool {
    line.trim_start().starts_with("from /") && line.contains(":in ")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_staging_path_is_cut_wherever_it_stands() {
        let line = "In `/var/x/honeyctl/fleet/hosts/a.nix' and at /y/honeyctl/fleet/modules/b.nix:3:1";
        assert_eq!(
            super::cut_paths(line, "/honeyctl/fleet/", "", |_| true),
            "In `hosts/a.nix' and at modules/b.nix:3:1"
        );
    }
}
