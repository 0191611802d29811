//! The command line: one file a verb.

mod adopt;
mod check;
mod context;
mod deploy;
mod doctor;
mod gc;
mod generate;
mod history;
mod hook;
mod init;
mod kept;
mod logs;
mod missing;
mod plan;
mod redirects;
mod remote;
mod render;
mod smoke;
mod status;
mod target;

use clap::{Parser, Subcommand};

use self::context::Context;
use crate::exit::Exit;
use crate::out;
use crate::problem::{Problem, Problems};
use crate::wire::ssh;

const AFTER_HELP: &str = "\
Examples:
  honeyctl rebuild --flake .#web --target-host ops@box.example.org
                                           nixos-rebuild switch, with a way back
  honeyctl adopt box ops@box.example.org   Take over a running machine
  honeyctl plan                            See what a deploy would do
  honeyctl deploy                          Do it, prove it, or put everything back
  honeyctl deploy @web --canary 1          One tagged host first, then the rest
  honeyctl rollback box                    Undo the latest change

Exit status:
  0 done   1 failed, nothing live changed   2 bad usage or input
  3 failed and rolled back   4 the host needs a person, or its state is unknown

Without a terminal nothing prompts; HONEYCTL_SUDO_PASSWORD can supply sudo's password, and
HONEYCTL_NEW_SUDO_PASSWORD the one that a deploy changes it to.";

#[derive(Parser)]
#[command(name = "honeyctl", version, about, after_help = AFTER_HELP, max_term_width = 120)]
struct Cli {
    #[command(flatten)]
    context: Context,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    Init(init::Init),
    Adopt(adopt::Adopt),
    Check(check::Check),
    Render(render::Render),
    Plan(plan::Plan),
    Deploy(deploy::Deploy),
    Rebuild(deploy::Rebuild),
    Publish(deploy::Publish),
    Reboot(deploy::Restart),
    Gc(gc::Gc),
    Smoke(smoke::Smoke),
    Status(status::Status),
    History(history::History),
    Rollback(deploy::Rollback),
    Logs(logs::Logs),
    Kept(kept::Kept),
    /// Compile a redirect list, or find the URLs that need one
    #[command(subcommand)]
    Redirects(Redirects),
    /// Set up publishing by `git push`, and the guard against committing secrets
    #[command(subcommand)]
    Hook(hook::Hook),
    Remote(remote::Remote),
    Doctor(doctor::Doctor),
    #[command(subcommand)]
    Generate(generate::Generate),
}

#[derive(Subcommand)]
enum Redirects {
    Compile(redirects::Compile),
    Missing(missing::Missing),
}

async fn dispatch(verb: Verb, context: &Context) -> anyhow::Result<Exit> {
    match verb {
        Verb::Init(verb) => verb.run(context),
        Verb::Adopt(verb) => verb.run(context).await,
        Verb::Check(verb) => verb.run(context),
        Verb::Render(verb) => verb.run(context),
        Verb::Plan(verb) => verb.run(context).await,
        Verb::Deploy(verb) => verb.run(context).await,
        Verb::Rebuild(verb) => verb.run(context).await,
        Verb::Publish(verb) => verb.run(context).await,
        Verb::Reboot(verb) => verb.run(context).await,
        Verb::Gc(verb) => verb.run(context).await,
        Verb::Smoke(verb) => verb.run(context).await,
        Verb::Status(verb) => verb.run(context).await,
        Verb::History(verb) => verb.run(context).await,
        Verb::Rollback(verb) => verb.run(context).await,
        Verb::Logs(verb) => verb.run(context).await,
        Verb::Kept(verb) => verb.run(context).await,
        Verb::Redirects(Redirects::Compile(verb)) => redirects::compile(&verb, context.json),
        Verb::Redirects(Redirects::Missing(verb)) => verb.run(context).await,
        Verb::Hook(verb) => verb.run(context).await,
        Verb::Remote(verb) => verb.run(context).await,
        Verb::Doctor(verb) => verb.run(context).await,
        Verb::Generate(verb) => verb.run(context),
    }
}

pub fn main() -> Exit {
    if let Some(socket) = std::env::var_os(ssh::askpass::SOCKET) {
        return ssh::askpass::relay(&socket);
    }
    let Cli { context, verb } = Cli::parse();
    let run = || {
        context.enter()?;
        // This needs no thread, and a thread's memory counts against a small machine's limit.
        if let Verb::Redirects(Redirects::Compile(verb)) = &verb {
            return redirects::compile(verb, context.json);
        }
        // The worker renews the leases, however busy this thread is.
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let result = runtime.block_on(dispatch(verb, &context));
        // A prompt that nobody will answer now must not keep us.
        runtime.shutdown_background();
        result
    };
    let exit = run().unwrap_or_else(|error| fail(error, context.json));
    out::flush();
    exit
}

fn fail(error: anyhow::Error, json: bool) -> Exit {
    let (exit, errors) =
        match error.downcast::<Problems>().or_else(|error| error.downcast::<Problem>().map(Problems::from)) {
            Ok(problems) => {
                problems.0.iter().for_each(out::error);
                (Exit::BadInput, serde_json::json!(problems))
            }
            Err(error) => {
                out::error(format!("{error:#}").replace('\n', "\n  "));
                (Exit::Failed, serde_json::json!([{ "message": format!("{error:#}") }]))
            }
        };
    if json {
        let _ = out::json(&serde_json::json!({ "errors": errors }));
    }
    exit
}
