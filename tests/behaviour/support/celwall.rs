//! Runs the celwall binary, as a one-off command or as a server.

use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::message::Message;
use super::{Connection, Origin, Request, get, wait_for};

/// Trusts the test as a proxy, so that `Request::from` sets the client's address.
pub const BEHIND_A_PROXY: &str = "client_ip: {trusted_proxies: [127.0.0.1]}\n";

pub fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_celwall"));
    command.env_clear();
    command
}

/// The same command, after a shell has run `setup`.
pub fn in_shell(setup: &str, inner: &Command) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("{setup}; exec \"$@\""), "sh"]).arg(inner.get_program()).args(inner.get_args());
    shell.env_clear().envs(inner.get_envs().map(|(name, value)| (name, value.unwrap())));
    shell
}

/// The exit code and the output of a command that has finished.
#[derive(Debug)]
pub struct CommandOutput {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a command to its end, and fails the test if it crashed.
pub fn finish(command: &mut Command) -> CommandOutput {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    let outcome = CommandOutput {
        code: output.status.code().unwrap_or(-1),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    };
    assert!((0..=2).contains(&outcome.code) && !outcome.stderr.contains("panicked"), "celwall crashed: {outcome:?}");
    outcome
}

pub fn run(arguments: &[&str]) -> CommandOutput {
    finish(command().args(arguments))
}

/// A scratch folder with a `celwall.yaml` in it.
#[derive(Clone)]
pub struct Folder(Arc<TempDir>);

impl Folder {
    pub fn new(config: impl AsRef<[u8]>) -> Self {
        Self(TempDir::new().unwrap().into()).with("celwall.yaml", config)
    }

    pub fn with(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = command();
        command.current_dir(self.0.path()).args(arguments);
        command
    }

    pub fn run(&self, arguments: &[&str]) -> CommandOutput {
        finish(&mut self.command(arguments))
    }

    /// What a command that succeeds prints with `--json`.
    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        let outcome = self.run(&[arguments, &["--json"]].concat());
        assert_eq!(outcome.code, 0, "{outcome:?}");
        serde_json::from_str(&outcome.stdout).unwrap()
    }

    pub fn check(&self) -> CommandOutput {
        self.run(&["check", "celwall.yaml"])
    }

    /// The command that serves this folder's file on free ports, from a different working directory.
    pub fn server(&self) -> Command {
        let mut command = command();
        command.arg("run").arg(self.path("celwall.yaml"));
        command.env("CELWALL_LISTEN", "127.0.0.1:0").env("CELWALL_ADMIN_LISTEN", "127.0.0.1:0");
        command
    }

    pub fn serve(&self, origin: &Origin) -> Celwall {
        self.start(self.server().env("CELWALL_ORIGIN", origin.url()))
    }

    pub fn start(&self, command: &mut Command) -> Celwall {
        self.start_at(command, "listening on http://")
    }

    /// The server's `address` is the one that follows `prefix` in its log.
    pub fn start_at(&self, command: &mut Command, prefix: &str) -> Celwall {
        let mut celwall = self.spawn(command, prefix);
        celwall.stdout = collect(celwall.child.stdout.take().unwrap());
        celwall
    }

    /// Starts a server whose stdout is never read, so that the pipe fills up.
    pub fn start_unread(&self, command: &mut Command) -> Celwall {
        self.spawn(command, "listening on http://")
    }

    fn spawn(&self, command: &mut Command, prefix: &str) -> Celwall {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let stderr = collect(child.stderr.take().unwrap());
        let unset = SocketAddr::from(([127, 0, 0, 1], 0));
        let mut celwall =
            Celwall { child, stdout: Lines::default(), stderr, address: unset, admin: unset, folder: self.clone() };
        celwall.admin = celwall.wait_for_address("admin port on http://");
        celwall.address = celwall.wait_for_address(prefix);
        celwall
    }
}

pub type Lines = Arc<Mutex<Vec<String>>>;

pub fn collect(output: impl Read + Send + 'static) -> Lines {
    let lines = Lines::default();
    let shared = lines.clone();
    thread::spawn(move || {
        BufReader::new(output).lines().map_while(Result::ok).for_each(|line| shared.lock().unwrap().push(line))
    });
    lines
}

/// A running celwall server. Dropping it kills the process, and fails the test if the server panicked.
pub struct Celwall {
    child: Child,
    stdout: Lines,
    stderr: Lines,
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub folder: Folder,
}

impl Celwall {
    /// Starts celwall and an echoing origin behind it.
    pub fn start(config: &str) -> (Self, Origin) {
        let origin = Origin::echo();
        (Self::in_front_of(&origin, config), origin)
    }

    /// Starts celwall in front of `origin`. It trusts the test as a proxy, unless `config` has its own `client_ip`.
    pub fn in_front_of(origin: &Origin, config: &str) -> Self {
        Folder::new(format!("{}{config}", if config.contains("client_ip:") { "" } else { BEHIND_A_PROXY }))
            .serve(origin)
    }

    /// Waits for the address that follows `prefix` in the log.
    fn wait_for_address(&mut self, prefix: &str) -> SocketAddr {
        wait_for("celwall to start", || {
            let log = self.log();
            let address =
                log.split_once(prefix).map(|(_, rest)| rest.split_whitespace().next().unwrap().parse().unwrap());
            assert!(address.is_some() || self.child.try_wait().unwrap().is_none(), "celwall did not start");
            address
        })
    }

    /// The address of the HTTPS listener.
    pub fn tls_address(&self) -> SocketAddr {
        self.log()
            .split_once("listening on")
            .unwrap()
            .1
            .split_once(" https://")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn connect(&self) -> Connection {
        Connection::open(self.address)
    }

    pub fn send(&self, request: &Request) -> Message {
        self.connect().send(request)
    }

    pub fn status(&self, request: &Request) -> u16 {
        self.send(request).status()
    }

    /// The statuses of the same request sent several times.
    pub fn statuses(&self, request: &Request, times: usize) -> Vec<u16> {
        let mut connection = self.connect();
        (0..times).map(|_| connection.send(request).status()).collect()
    }

    pub fn log(&self) -> String {
        self.stderr.lock().unwrap().join("\n")
    }

    pub fn wait_for_log(&self, part: &str) {
        wait_for(part, || self.log().contains(part).then_some(()));
    }

    /// Waits for at least `count` events.
    pub fn events(&self, count: usize) -> Vec<Value> {
        let lines =
            wait_for("events", || Some(self.stdout.lock().unwrap().clone()).filter(|lines| lines.len() >= count));
        lines.iter().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn metrics(&self) -> String {
        Connection::open(self.admin).send(&get("/metrics")).text()
    }

    /// The sum of the samples whose line has every one of `parts`.
    pub fn metric(&self, parts: &[&str]) -> u64 {
        let metrics = self.metrics();
        let samples =
            metrics.lines().filter(|line| !line.starts_with('#') && parts.iter().all(|part| line.contains(part)));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64).sum()
    }

    /// The most memory that the process has had, in MiB.
    #[cfg(target_os = "linux")]
    pub fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse::<u64>().unwrap() >> 10
    }

    /// Limits the size of the files that the process writes, which is like a full disk.
    #[cfg(target_os = "linux")]
    pub fn limit_file_size(&self, bytes: Option<u64>) {
        use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
        let limit = Rlimit { current: bytes, ..getrlimit(Resource::Fsize) };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Fsize, limit).unwrap();
    }

    /// Waits until the node is degraded for this cause, and gives the reason in `/healthz`.
    #[track_caller]
    pub fn wait_for_fault(&self, cause: &str) -> String {
        wait_for(cause, || (self.metric(&["celwall_degraded", &format!("\"{cause}\"")]) == 1).then_some(()));
        let health = Connection::open(self.admin).send(&get("/healthz")).json();
        assert_eq!(health["status"], "degraded");
        health["reason"].as_str().unwrap().to_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn exit(&mut self) -> ExitStatus {
        wait_for("celwall to exit", || self.child.try_wait().unwrap())
    }
}

impl Drop for Celwall {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("celwall said:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
