//! Parses the logs' lines and sorts them by time, on a thread of its own.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender};

use indicatif::{ProgressBar, ProgressStyle};

use super::report::Skipped;
use crate::facts::missing::Missing;
use crate::logs::{self, Line, Parser, ReorderBuffer};

/// Lines are handed over once this much has been read.
const BATCH_BYTES: usize = 64 << 10;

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

impl LogReader<'_> {
    pub fn read_all(mut self, logs: &[PathBuf]) -> ReadSummary {
        let (mut sorter, mut batch, mut summary) = (ReorderBuffer::default(), Vec::new(), ReadSummary::default());
        let mut read = |path: &PathBuf| {
            self.read(path, &mut sorter, &mut batch, &mut summary)
                .map_err(|error| format!("cannot read {}: {error}", path.display()))
        };
        summary.error = logs.iter().try_for_each(&mut read).err();
        batch.extend(std::iter::from_fn(|| sorter.take(true)).map(Line::Request));
        let _ = self.batches.send(batch);
        summary
    }

    fn read(
        &mut self,
        path: &Path,
        sorter: &mut ReorderBuffer,
        batch: &mut Vec<Line>,
        summary: &mut ReadSummary,
    ) -> io::Result<()> {
        let mut input = match path.to_str() {
            Some("-") => logs::open(self.progress.wrap_read(io::stdin()))?,
            _ => logs::open(self.progress.wrap_read(File::open(path)?))?,
        };
        let (mut text, mut line, mut unsent) = (Vec::new(), 0, 0);
        while logs::read_line(&mut input, &mut text)? {
            (line, unsent) = (line + 1, unsent + text.len());
            let parsed = self.parser.parse(&text).and_then(|parsed| match &parsed {
                Line::Request(sample)
                    if self.needs_host && sample.request.missing.first(|| &[Missing::Host]).is_some() =>
                {
                    Err("it names no host, and the file has several domains; choose one with --host")
                }
                _ => Ok(parsed),
            });
            match parsed {
                Ok(Line::Request(sample)) => {
                    // The URI is decoded here to save the evaluating thread that work.
                    sample.request.target.uri();
                    sorter.add(sample, text.len())
                }
                Ok(other) => batch.push(other),
                Err(reason) => {
                    summary.skipped += 1;
                    summary.first_skipped.get_or_insert_with(|| {
                        let text = String::from_utf8_lossy(text[..text.len().min(300)].trim_ascii()).into_owned();
                        Skipped { file: path.display().to_string(), line, reason, text }
                    });
                }
            }
            batch.extend(std::iter::from_fn(|| sorter.take(false)).map(Line::Request));
            if unsent >= BATCH_BYTES {
                self.batches.send(std::mem::take(batch)).map_err(|_| io::ErrorKind::BrokenPipe)?;
                self.recycled.try_iter().for_each(drop);
                unsent = 0;
            }
        }
        Ok(())
    }
}
