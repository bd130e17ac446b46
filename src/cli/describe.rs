//! `celwall schema` and `celwall completions`, which describe celwall to editors and shells.

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Failed, print, style};

pub(super) fn schema() -> Result<(), Failed> {
    style::print_json(&crate::config::schema());
    Ok(())
}

pub(super) fn completions(shell: Shell) -> Result<(), Failed> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "celwall", &mut script);
    print(String::from_utf8_lossy(&script));
    Ok(())
}
