//! What the process reports to its operator: events, the access log, metrics and diagnostics.

mod access;
mod event;
mod metrics;
pub mod node_status;
mod output;
mod sampler;
mod sink;
mod throttle;
mod traffic;

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::time::Duration;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use access::LogFile;
pub use access::{AccessLog, AccessLogEntry, ReplayDetails};
pub use event::{Event, FloodEvent};
pub use metrics::Metrics;
pub use sampler::{EventPosition, EventPriority, Repeats, Sample, Sampler};
pub use sink::Sink;
pub use throttle::LogThrottle;
pub use traffic::{Measure, Traffic, TrafficCounts};

/// The process's metrics and log outputs. Writing to it never waits for an output's reader.
pub struct Telemetry {
    pub metrics: Metrics,
    pub sampler: Sampler,
    events: Sink,
    diagnostics: Sink,
    access_log: Option<Sink>,
    access_log_file: Option<LogFile>,
}

impl Telemetry {
    /// Sends events to stdout and `tracing` to stderr.
    pub fn start(access_log: Option<&AccessLog>) -> Result<Self, String> {
        let metrics = Metrics::new();
        let dropped = metrics.events_dropped.clone();
        let count_loss = move |lines| dropped.inc_by(lines);
        let events = Sink::spawn("events", unbuffered(io::stdout())?, count_loss.clone());
        let diagnostics = Sink::spawn("diagnostics", unbuffered(io::stderr())?, drop);
        // Pingora logs an error for every client that misbehaves.
        let default = || Targets::new().with_target("celwall", Level::INFO);
        let filter = std::env::var("CELWALL_LOG").ok().and_then(|filter| filter.parse().ok()).unwrap_or_else(default);
        let sink = diagnostics.clone();
        let format = tracing_subscriber::fmt::layer()
            .with_target(false)
            .with_ansi(colours_stderr())
            .with_writer(move || sink.clone());
        let _ = tracing_subscriber::registry().with(format).with(filter).try_init();
        let (access_log, access_log_file) = match access_log {
            None => (None, None),
            Some(AccessLog::Stdout) => (Some(events.clone()), None),
            Some(AccessLog::File(path)) => {
                let file = LogFile::open(path)
                    .map_err(|error| format!("cannot write to the access log {}: {error}", path.display()))?;
                (Some(Sink::spawn("access-log", file.clone(), count_loss)), Some(file))
            }
        };
        Ok(Self { access_log, access_log_file, metrics, sampler: Sampler::default(), events, diagnostics })
    }

    /// Writes an event to stdout and queues it for the console, unless there are too many like it. Tells if it did.
    pub fn emit(&self, event: &Event<'_>, priority: EventPriority, position: EventPosition) -> bool {
        self.sampler.offer(event, priority, position, || self.write(&self.events, event))
    }

    pub fn emit_flood(&self, event: &FloodEvent<'_>) {
        self.emit_urgent(&serde_json::json!(event));
    }

    /// Says on stdout how many events have been left out since the last call. Like a [`FloodEvent`], the line has a
    /// `rule_name` and no client, so readers of events and of the access log both skip it.
    pub fn report_left_out(&self, time: crate::util::time::Timestamp) {
        let count = self.sampler.take_left_out();
        if count > 0 {
            self.emit_urgent(&serde_json::json!({"time": time, "rule_name": "Events left out", "action": "left_out", "count": count}));
        }
    }

    /// Writes a line to stdout, even if other events have filled the queue.
    fn emit_urgent(&self, line: &serde_json::Value) {
        if !self.events.send_urgent(format!("{line}\n").as_bytes()) {
            self.metrics.events_dropped.inc();
        }
    }

    /// This may wait for the disk.
    pub fn reopen_access_log(&self) {
        self.access_log_file.iter().for_each(LogFile::reopen);
    }

    pub fn logs_access(&self) -> bool {
        self.access_log.is_some()
    }

    pub fn log_access(&self, access: &AccessLogEntry<'_>) {
        self.access_log.iter().for_each(|log| drop(self.write(log, access)));
    }

    fn write(&self, sink: &Sink, event: &impl serde::Serialize) -> Vec<u8> {
        let mut line = Vec::with_capacity(768);
        let is_written = serde_json::to_writer(&mut line, event).is_ok();
        line.push(b'\n');
        if !is_written || !sink.send(&line) {
            self.metrics.events_dropped.inc();
        }
        line
    }

    /// Writes text to stderr as it is, in order with the other diagnostics.
    pub fn write_stderr(&self, text: &str) {
        self.diagnostics.send(text.as_bytes());
    }

    /// Waits a moment for what is queued to be written.
    pub fn flush(&self) {
        self.access_log
            .iter()
            .chain([&self.events, &self.diagnostics])
            .for_each(|sink| sink.flush(Duration::from_secs(1)));
    }
}

/// The standard library's buffer would hide how much of a failed write got through.
fn unbuffered(stream: impl AsFd) -> Result<File, String> {
    stream
        .as_fd()
        .try_clone_to_owned()
        .map(File::from)
        .map_err(|error| format!("cannot open a standard stream: {error}"))
}

pub fn colours_stderr() -> bool {
    uses_colour(&io::stderr())
}

pub fn uses_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}
