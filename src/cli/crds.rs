//! `fluidlb crds`.

use std::io::{self, Write};

use crate::{api, yaml};

#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> anyhow::Result<()> {
    Ok(io::stdout().write_all(yaml::to_stream(api::all_definitions())?.as_bytes())?)
}
