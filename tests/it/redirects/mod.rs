//! The airlock, against real nginx.

mod answers;
mod cache;
mod cases;
mod command;
mod formats;
mod hosts;
mod installed;
mod missing;
mod nginx;
mod property;
mod refusals;
mod scale;
mod services;
mod site;
mod upgrade;

use honeyctl::redirects::{self, Options};

#[track_caller]
fn compiled_with(list: &str, options: &Options) -> Vec<u8> {
    match redirects::compile(list.as_bytes(), "list", options) {
        Ok(compiled) => compiled.map,
        Err(problems) => panic!("{list}\n{problems}"),
    }
}

#[track_caller]
fn compiled(list: &str) -> Vec<u8> {
    compiled_with(list, &Options::default())
}

fn shown(map: &[u8]) -> Vec<String> {
    redirects::entries(map).iter().map(ToString::to_string).collect()
}

fn keeping_query() -> Options {
    Options { keep_query: true, ..Options::default() }
}
