//! `honeyctl hook`.

use anyhow::Result;

use super::context::Context;
use super::deploy::{self, Guarded};
use crate::engine::Options;
use crate::exit::Exit;
use crate::fleet::Host;
use crate::plan::Scope;
use crate::render::{PRE_COMMIT, SiteBundle, Templates};
use crate::{git, out, secrets};

#[derive(clap::Subcommand)]
pub enum Hook {
    /// Install the bare repository and post-receive on the host, and the git remote and pre-commit here
    #[command(after_help = "Example:\n  honeyctl hook install && git -C ~/repos/blog push")]
    Install(Guarded),
    /// Refuse staged secrets; the pre-commit hook runs this
    PreCommit,
}

impl Hook {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let fleet = context.fleet()?;
        let Self::Install(guarded) = self else { return Ok(secrets::scan_staged(&fleet.root).map(|()| Exit::Done)?) };
        let mut goals = context.goals(&fleet, context.bundles(&fleet, &guarded.hosts.selectors)?, Scope::Hooks)?;
        out::note(secrets::install_pre_commit(&fleet.root, Templates::load(&fleet.root)?.text(PRE_COMMIT))?);
        goals.retain(|goal| !goal.host().spec.sites.is_empty());
        let reports =
            guarded.reports(&fleet, &goals, Options { command: "hook install", ..Options::default() }).await?;
        // For people, the lines about the remotes say all there is to say of a hook that is in place.
        let in_place = !context.json && reports.iter().all(|report| report.error.is_none());
        let mut exit = if in_place { Exit::Done } else { deploy::show(&reports, context) };
        for bundle in goals
            .iter()
            .zip(&reports)
            .filter(|(_, report)| report.error.is_none())
            .filter_map(|(goal, _)| goal.bundle())
        {
            for site in &bundle.sites {
                let shared = bundle.sites.iter().filter(|other| other.dir == site.dir).count() > 1;
                match add_remote(&bundle.host, site, shared) {
                    Ok(how) if context.json => out::note(how),
                    Ok(how) => out::result(how),
                    Err(error) => {
                        out::error(format!("{error:#}"));
                        exit = exit.max(Exit::Failed);
                    }
                }
            }
        }
        Ok(exit)
    }
}

/// A command for any login shell that runs git's `program` as `user`, on the repository that git appends.
/// sudo and doas refuse with status 1, and git fails with 128.
fn git_as(user: &str, program: &str) -> String {
    let find = "way=/run/wrappers/bin/sudo; test -x $way || way=/run/wrappers/bin/doas";
    let none = "a push needs sudo or doas on the host: use honeyctl publish";
    let run = format!("$way -n -u {user} /run/current-system/sw/bin/git {program} \"$0\"");
    let refused = "to let $USER push, add that name to pushers in host.toml, and deploy";
    format!(
        "sh -c '{find}; test -x $way || {{ echo \"{none}\" >&2; exit 1; }}; {run}; \
         code=$?; test $code != 1 || echo \"{refused}\" >&2; exit $code'"
    )
}

/// The remote bears the host's name, and the domain too where one repository feeds several of its sites.
/// Gives a line that says how to publish.
fn add_remote(host: &Host, site: &SiteBundle, shared: bool) -> Result<String> {
    let git = |arguments: &[&str]| git::run(&site.dir, arguments);
    let (repo, url) = (site.site.repo(), host.spec.ssh.git_url(&site.site.repo()));
    let mut name = if shared { format!("{}-{}", host.name, site.site.domain) } else { host.name.to_string() };
    // A remote of that name that leads elsewhere is the user's.
    if git(&["remote", "get-url", &name]).is_ok_and(|has| !has.ends_with(&repo)) {
        name = format!("honeyctl-{name}");
    }
    let verb = if git(&["remote", "get-url", &name]).is_ok() { "set-url" } else { "add" };
    git(&["remote", verb, &name, &url])?;
    for (key, program) in [("receivepack", "receive-pack"), ("uploadpack", "upload-pack")] {
        git(&["config", &format!("remote.{name}.{key}"), &git_as(site.site.user(), program)])?;
    }
    let branch = &site.branch;
    let upstream = git(&["config", &format!("branch.{branch}.remote")]).ok();
    if upstream.is_none() {
        git(&["config", &format!("branch.{branch}.remote"), &name])?;
        git(&["config", &format!("branch.{branch}.merge"), &format!("refs/heads/{branch}")])?;
    }
    let push = if upstream.is_none_or(|upstream| upstream == name) {
        "git push".to_owned()
    } else {
        format!("git push {name} {branch}")
    };
    Ok(format!("{}: `{push}` in {} publishes {}", host.name, site.dir.display(), site.site.domain))
}
