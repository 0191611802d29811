//! `honeyctl redirects compile`.

use crate::exit::Exit;

#[derive(clap::Args)]
pub struct Compile {}

pub fn compile(_args: &Compile, _json: bool) -> anyhow::Result<Exit> {
    anyhow::bail!("this command is not built yet")
}
