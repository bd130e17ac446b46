//! The command line. Each command has a file, and wires the other modules together.

mod check;
mod demo;
mod describe;
mod eval;
mod explain;
mod export;
mod health;
mod offline;
mod presets;
mod replay;
mod request;
mod run;
mod serve;
mod signals;
mod style;
mod test;
mod tune;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread;

use clap::{Args, Parser, Subcommand};

use crate::config::{Config, Files, Origin, Overrides, SocketAddress, parse_listen};
use crate::document::{Problem, Problems};
use crate::telemetry::colours_stderr;

/// This is enough stack to parse the deepest expression and document that are accepted.
const STACK_SIZE: usize = 64 << 20;

/// A reverse-proxy WAF that enforces CEL rules.
#[derive(Parser)]
#[command(name = "celwall", version, after_help = "Start with `celwall demo`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a site behind the rules in a file
    Run(run::Run),
    /// Serve the starter rules in front of a built-in site, on loopback
    Demo(demo::Demo),
    /// Report every error and warning in a file
    Check(check::Check),
    /// Print the value of an expression as JSON
    Eval(eval::Eval),
    /// Show what the rules do to one request, and why
    Explain(Box<explain::Explain>),
    /// Run a file's tests
    Test(test::Test),
    /// Run an access log through the rules
    Replay(replay::Replay),
    /// Print the exemptions that would let honest requests through, from past events
    Tune(tune::Tune),
    /// Print the rules, exemptions and policy switches made through the API and the console, as YAML
    Export(export::Export),
    /// List the built-in presets and their policies, or print one preset
    Presets(presets::Presets),
    /// Exit 0 if the celwall that serves a file is healthy
    Health(health::Health),
    /// Print the file's JSON Schema, for editors
    Schema,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// The error of a command that has failed, and has already printed why.
struct Failed;

impl From<String> for Failed {
    fn from(message: String) -> Self {
        let mut problems = Problems::default();
        problems.add(Problem::error(message));
        report(&problems);
        Self
    }
}

/// A file, and the settings that can be given in its place.
#[derive(Args)]
struct FileArgs {
    /// The configuration, in YAML or JSON
    file: PathBuf,
    /// The origin to forward to, in place of the file's
    #[arg(long, value_name = "URL", env = "CELWALL_ORIGIN", value_delimiter = ',')]
    origin: Vec<Origin>,
    /// The address to serve on, in place of the file's
    #[arg(long, value_name = "ADDR", env = "CELWALL_LISTEN", value_delimiter = ',')]
    listen: Vec<SocketAddress>,
    /// The address of the admin port, in place of the file's
    #[arg(long, value_name = "ADDR", env = "CELWALL_ADMIN_LISTEN", value_parser = parse_listen)]
    admin_listen: Option<SocketAddr>,
    /// The data directory, in place of the file's
    #[arg(long, value_name = "DIR", env = "CELWALL_DATA_DIR")]
    data_dir: Option<PathBuf>,
}

impl FileArgs {
    fn overrides(&self) -> Overrides {
        Overrides {
            origins: self.origin.clone(),
            listen: self.listen.clone(),
            admin_listen: self.admin_listen,
            admin_token: admin_token(),
            data_dir: self.data_dir.clone(),
            ..Overrides::default()
        }
    }
}

/// The token has no flag, because other users can read a process's arguments.
fn admin_token() -> Option<String> {
    std::env::var("CELWALL_ADMIN_TOKEN").ok().filter(|token| !token.trim().is_empty())
}

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let run = move || match command {
        Command::Run(command) => command.execute(),
        Command::Demo(command) => command.execute(),
        Command::Check(command) => command.execute(),
        Command::Eval(command) => command.execute(),
        Command::Explain(command) => command.execute(),
        Command::Test(command) => command.execute(),
        Command::Replay(command) => command.execute(),
        Command::Tune(command) => command.execute(),
        Command::Schema => describe::schema(),
        Command::Completions { shell } => describe::completions(shell),
        Command::Export(command) => command.execute(),
        Command::Presets(command) => command.execute(),
        Command::Health(command) => command.execute(),
    };
    let thread = thread::Builder::new().name("control".into()).stack_size(STACK_SIZE).spawn(run);
    match thread.map_err(|error| Failed::from(format!("cannot start: {error}"))).map(thread::JoinHandle::join) {
        Ok(Ok(Ok(()))) => ExitCode::SUCCESS,
        Ok(Err(panic)) => std::panic::resume_unwind(panic),
        _ => ExitCode::FAILURE,
    }
}

/// Prints a result. Unlike `println!`, it does not panic when the reader has gone.
fn print(line: impl std::fmt::Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

fn report(problems: &Problems) {
    let _ = io::stderr().write_all(problems.render(colours_stderr()).as_bytes());
}

fn pluralise(count: impl TryInto<u64>, noun: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{} {noun}{}", style::grouped(count), if count == 1 { "" } else { "s" })
}

/// Loads a configuration and prints its problems. It also gives the number of warnings.
fn load(path: &Path, overrides: &Overrides, files: &mut Files) -> Result<(Config, usize), Failed> {
    let mut problems = Problems::default();
    let config = Config::load(path, overrides, files, &mut problems);
    report(&problems);
    config.map(|config| (config, problems.warnings())).ok_or_else(|| {
        let _ = writeln!(
            io::stderr(),
            "{}: {}, {}",
            path.display(),
            pluralise(problems.errors(), "error"),
            pluralise(problems.warnings(), "warning")
        );
        Failed
    })
}
