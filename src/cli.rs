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

use crate::config::{Config, DomainHistory, Files, Origin, Overrides, Settings, SocketAddress, parse_listen};
use crate::document::{Problem, Problems};
use crate::telemetry::colours_stderr;

/// This is enough stack to parse the deepest expression and document that are accepted.
const STACK_SIZE: usize = 64 << 20;

const EXAMPLES: &str = "\
Examples:
  celwall demo                  Try celwall without a configuration file
  celwall check celwall.yaml    Check a configuration file
  celwall run celwall.yaml      Start the proxy";

/// A reverse proxy and web application firewall (WAF), with rules written in CEL (Common Expression Language).
#[derive(Parser)]
#[command(name = "celwall", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start the proxy with a configuration file
    Run(run::Run),
    /// Start the proxy on localhost, with the starter rules and a built-in demo site
    Demo(demo::Demo),
    /// Check a configuration file and report every error and warning
    Check(FileArgs),
    /// Evaluate a rule expression for one request and print its value as JSON
    Eval(eval::Eval),
    /// Show what the rules do to one request, and why
    Explain(Box<explain::Explain>),
    /// Run the `tests:` in a configuration file
    Test(test::Test),
    /// Run access logs through the rules and report what they would do
    Replay(replay::Replay),
    /// Suggest exemptions for likely false positives, based on past events
    Tune(tune::Tune),
    /// Print the rules, exemptions and policy modes set through the API or the console, as YAML
    Export(export::Export),
    /// List the built-in presets (rule sets) and their policies, or print one preset
    Presets {
        /// The preset to print, as a file that can be edited and included
        name: Option<String>,
    },
    /// Query a running celwall's /healthz and exit with 0 if it is healthy
    Health(FileArgs),
    /// Print the JSON Schema of the configuration file, for use in editors
    Schema,
    /// Print a shell completion script
    Completions {
        /// The shell to print the script for
        shell: clap_complete::Shell,
    },
}

/// The error of a command that has failed, and has already printed why.
struct Failed;

impl From<String> for Failed {
    fn from(message: String) -> Self {
        reporting(|problems| problems.add(Problem::error(message)));
        Self
    }
}

/// A configuration file, and the flags that override its settings.
#[derive(Args)]
struct FileArgs {
    /// The configuration file, in YAML or JSON
    file: PathBuf,
    /// The origin (upstream) server to forward requests to; overrides `origin`
    #[arg(long, value_name = "URL", env = "CELWALL_ORIGIN", value_delimiter = ',')]
    origin: Vec<Origin>,
    /// The address to listen on; overrides `listen`
    #[arg(long, value_name = "ADDR", env = "CELWALL_LISTEN", value_delimiter = ',')]
    listen: Vec<SocketAddress>,
    /// The address of the admin port (console, API and metrics); overrides `admin.listen`
    #[arg(long, value_name = "ADDR", env = "CELWALL_ADMIN_LISTEN", value_parser = parse_listen)]
    admin_listen: Option<SocketAddr>,
    /// The data directory; overrides `data_dir`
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
        Command::Check(args) => check::execute(&args),
        Command::Eval(command) => command.execute(),
        Command::Explain(command) => command.execute(),
        Command::Test(command) => command.execute(),
        Command::Replay(command) => command.execute(),
        Command::Tune(command) => command.execute(),
        Command::Schema => describe::schema(),
        Command::Completions { shell } => describe::completions(shell),
        Command::Export(command) => command.execute(),
        Command::Presets { name } => presets::execute(name),
        Command::Health(args) => health::execute(&args),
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

/// Runs `work`, and prints the problems that it finds.
fn reporting<T>(work: impl FnOnce(&mut Problems) -> T) -> T {
    let mut problems = Problems::default();
    let result = work(&mut problems);
    report(&problems);
    result
}

fn pluralise(count: impl TryInto<u64>, noun: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{} {noun}{}", style::grouped(count), if count == 1 { "" } else { "s" })
}

/// Loads a configuration and prints its problems. It also gives the number of warnings.
fn load(
    path: &Path,
    overrides: &Overrides,
    files: &mut Files,
    history: fn(&Settings, &mut Problems) -> DomainHistory,
) -> Result<(Config, usize), Failed> {
    let mut problems = Problems::default();
    let config = Config::load(path, overrides, files, history, &mut problems);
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
