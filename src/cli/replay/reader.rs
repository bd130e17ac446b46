//! Parses the logs' lines and sorts them by time, on a thread of its own.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender};

use indicatif::{ProgressBar, ProgressStyle};

use super::report::Skipped;
use crate::facts::missing::Missing;
use crate::util::time::Timestamp;
use crate::workbench::logs::{self, Line, Parser, ReorderBuffer};

/// Lines are handed over once this much has been read.
const BATCH_BYTES: usize = 64 << 10;
const MAX_OPEN_LOGS: usize = 128;
const MAX_LINES_BEFORE_START: usize = 100;

/// The bar is drawn on stderr, and only if that is a terminal.
pub fn progress_bar(logs: &[PathBuf]) -> ProgressBar {
    let sizes = logs.iter().map(|path| path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len()));
    let (bar, template) = match sizes.sum::<Option<u64>>() {
        Some(total) => (ProgressBar::new(total), "{wide_bar} {bytes} of {total_bytes}, {eta} left"),
        None => (ProgressBar::no_length(), "{spinner} {bytes} read"),
    };
    bar.with_style(ProgressStyle::with_template(template).expect("the templates are constant"))
}

/// Reads log files, and sends their lines in batches to the thread that evaluates them.
pub struct LogReader<'a> {
    pub parser: Parser<'a>,
    pub needs_host: bool,
    pub progress: &'a ProgressBar,
    pub batches: SyncSender<Vec<Line>>,
    /// Evaluated batches come back here to be freed, because this thread has time to spare.
    pub recycled: Receiver<Vec<Line>>,
}

/// What went wrong while the logs were read.
#[derive(Default)]
pub struct ReadSummary {
    pub skipped: u64,
    pub first_skipped: Option<Skipped>,
    /// Why the reading stopped early.
    pub error: Option<String>,
}

/// A log that is being read.
struct OpenLog<'a> {
    path: &'a Path,
    lines: logs::Lines,
    line_number: u64,
    /// The time of the last request that was read.
    time: Timestamp,
}

fn cannot_read(path: &Path) -> impl Fn(io::Error) -> String {
    move |error| format!("cannot read {}: {error}", path.display())
}

impl LogReader<'_> {
    pub fn read_all(mut self, logs: &[PathBuf]) -> ReadSummary {
        let (mut sorter, mut batch, mut summary) = (ReorderBuffer::default(), Vec::new(), ReadSummary::default());
        summary.error = self.merge(logs, &mut sorter, &mut batch, &mut summary).err();
        batch.extend(std::iter::from_fn(|| sorter.take(true)).map(Line::Request));
        let _ = self.batches.send(batch);
        summary
    }

    /// The time of a log's first request. It is zero if that is unknown, as for a pipe, which can be read only once.
    fn start_of(&mut self, path: &Path) -> io::Result<Timestamp> {
        if path != "-" && path.metadata()?.is_file() {
            let (mut lines, mut text) = (logs::Lines::open(File::open(path)?)?, Vec::new());
            for _ in 0..MAX_LINES_BEFORE_START {
                if lines.read(&mut text)?
                    && let Ok(Line::Request(sample)) = self.parser.parse(&text)
                {
                    return Ok(sample.request.time);
                }
            }
        }
        Ok(Timestamp(0))
    }

    fn open<'a>(&self, path: &'a Path, time: Timestamp) -> io::Result<OpenLog<'a>> {
        let lines = match path.to_str() {
            Some("-") => logs::Lines::open(self.progress.wrap_read(io::stdin()))?,
            _ => logs::Lines::open(self.progress.wrap_read(File::open(path)?))?,
        };
        Ok(OpenLog { path, lines, line_number: 0, time })
    }

    /// Always reads from the log that is furthest behind, since each node of a load balancer logs the same period.
    fn merge(
        &mut self,
        logs: &[PathBuf],
        sorter: &mut ReorderBuffer,
        batch: &mut Vec<Line>,
        summary: &mut ReadSummary,
    ) -> Result<(), String> {
        // A log that cannot be read comes last, so that the others are still reported.
        let mut waiting: Vec<_> =
            logs.iter().map(|path| (self.start_of(path).unwrap_or(Timestamp(u64::MAX)), path)).collect();
        waiting.sort_by_key(|(start, _)| *start);
        let mut waiting = waiting.into_iter().peekable();
        let (mut open, mut text, mut unsent) = (Vec::<OpenLog<'_>>::new(), Vec::new(), 0);
        loop {
            let behind = (0..open.len()).min_by_key(|&at| open[at].time);
            let is_due = |start| open.len() < MAX_OPEN_LOGS && behind.is_none_or(|at| start < open[at].time);
            if let Some((start, path)) = waiting.next_if(|(start, _)| is_due(*start)) {
                open.push(self.open(path, start).map_err(cannot_read(path))?);
                continue;
            }
            let Some(at) = behind else { return Ok(()) };
            let log = &mut open[at];
            if !log.lines.read(&mut text).map_err(cannot_read(log.path))? {
                open.remove(at);
                continue;
            }
            (log.line_number, unsent) = (log.line_number + 1, unsent + text.len() + 1);
            match self.parse(&text) {
                Ok(Line::Request(sample)) => {
                    log.time = sample.request.time;
                    // The URI is decoded here to save the evaluating thread that work.
                    sample.request.target.uri();
                    sorter.add(sample, text.len())
                }
                Ok(other) => batch.push(other),
                Err(reason) => {
                    summary.skipped += 1;
                    summary.first_skipped.get_or_insert_with(|| {
                        let text = String::from_utf8_lossy(text[..text.len().min(300)].trim_ascii()).into_owned();
                        Skipped { file: log.path.display().to_string(), line: log.line_number, reason, text }
                    });
                }
            }
            batch.extend(std::iter::from_fn(|| sorter.take(false)).map(Line::Request));
            if unsent >= BATCH_BYTES {
                self.batches.send(std::mem::take(batch)).map_err(|error| error.to_string())?;
                self.recycled.try_iter().for_each(drop);
                unsent = 0;
            }
        }
    }

    fn parse(&mut self, text: &[u8]) -> Result<Line, logs::ParseError> {
        match self.parser.parse(text)? {
            Line::Request(sample) if self.needs_host && sample.request.missing.first(|| &[Missing::Host]).is_some() => {
                Err("it does not record a host, and the configuration file has several domains; choose one with --host")
            }
            line => Ok(line),
        }
    }
}
