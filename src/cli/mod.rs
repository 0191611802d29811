//! The command line: one file a verb.

mod redirects;

use clap::{Parser, Subcommand};

use crate::exit::Exit;
use crate::problem::{Problem, Problems};

#[derive(Parser)]
#[command(name = "honeyctl", version, about)]
struct Cli {
    /// Print results as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    #[command(subcommand)]
    Redirects(Redirects),
}

#[derive(Subcommand)]
enum Redirects {
    Compile(redirects::Compile),
}

pub fn main() -> Exit {
    let cli = Cli::parse();
    let Verb::Redirects(Redirects::Compile(args)) = cli.verb;
    redirects::compile(&args, cli.json).unwrap_or_else(|error| {
        let problems = error.downcast::<Problems>().or_else(|error| error.downcast::<Problem>().map(Problems::from));
        match problems {
            Ok(problems) => {
                problems.0.iter().for_each(|problem| eprintln!("error: {problem}"));
                Exit::BadInput
            }
            Err(error) => {
                eprintln!("error: {error:#}");
                Exit::Failed
            }
        }
    })
}
