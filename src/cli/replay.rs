//! `celwall replay`

mod report;

use std::fs::File;
use std::io::{self, BufRead};
use std::path::{Path, PathBuf};

use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::style::print_json;
use super::{Failed, RuleFile, stages};
use crate::config::Config;
use crate::facts::gaps::Gap;
use crate::facts::sample::Sample;
use crate::logs::{self, Line, Parser, Sorter};
use crate::rehearsal::replay;
use crate::state::State;
use crate::time::Timestamp;
use report::{Change, Difference, Report, Skipped};

/// The JSON report lists this many changed requests, and counts them all.
const MOST_CHANGES: usize = 10_000;

#[derive(Args)]
pub struct Replay {
    #[command(flatten)]
    file: RuleFile,
    /// Access logs, oldest first, plain or gzipped; - is standard input
    #[arg(value_name = "LOG", default_value = "-")]
    logs: Vec<PathBuf>,
    /// Show only the requests whose verdict differs from this file's
    #[arg(long, value_name = "OLD")]
    against: Option<PathBuf>,
    /// The host of lines that name none
    #[arg(long)]
    host: Option<String>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

struct Session<'a> {
    options: &'a Replay,
    needs_host: bool,
    parser: Parser<'a>,
    sorter: Sorter,
    new: replay::Replay<'a>,
    old: Option<replay::Replay<'a>>,
    report: Report,
    progress: ProgressBar,
}

impl Replay {
    pub(super) fn execute(self) -> Result<(), Failed> {
        let config = self.file.load()?;
        let old_file =
            self.against.clone().map(|file| RuleFile { file, data_dir: Some(config.settings.data_dir.clone()) });
        let old_config = old_file.map(|file| file.load()).transpose()?;
        let (new_stages, old_stages) = (stages(&config)?, old_config.as_ref().map(stages).transpose()?);
        let [new_state, old_state] = [(); 2].map(|()| State::new(config.settings.limits.state_memory, Timestamp(0)));
        let mut session = Session {
            options: &self,
            needs_host: [&config].into_iter().chain(&old_config).any(|config: &Config| config.domains.len() > 1),
            parser: Parser::new(&config.settings.client_ip, self.host.as_deref()),
            sorter: Sorter::default(),
            new: replay::Replay::new(&config, &new_stages, &new_state),
            old: old_config
                .as_ref()
                .zip(old_stages.as_deref())
                .map(|(config, stages)| replay::Replay::new(config, stages, &old_state)),
            report: Report { difference: self.against.as_ref().map(|_| Difference::default()), ..Report::default() },
            progress: ProgressBar::hidden(),
        };
        // A log that breaks off, as one that is still being compressed does, has a report up to there.
        let outcome = self.logs.iter().try_for_each(|path| {
            session.read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
        });
        let report = session.finish();
        if report.requests == 0 {
            outcome?;
            let first = report.first_skipped.map(|Skipped { file, line, reason, text }| {
                format!("; {file}:{line} was skipped because {reason}: {text}")
            });
            return Err(format!("the log has no line that can be replayed{}", first.unwrap_or_default()).into());
        }
        if self.json {
            print_json(&report)
        } else {
            report.show()
        }
        Ok(outcome?)
    }
}

impl Session<'_> {
    /// The bar draws on stderr, and only if that is a terminal.
    fn open(&mut self, path: &Path) -> io::Result<Box<dyn BufRead>> {
        let style = |template| ProgressStyle::with_template(template).map_err(io::Error::other);
        if path == Path::new("-") {
            self.progress = ProgressBar::new_spinner().with_style(style("{spinner} {bytes} read")?);
            return logs::open(self.progress.wrap_read(io::stdin()));
        }
        let file = File::open(path)?;
        self.progress = ProgressBar::new(file.metadata()?.len())
            .with_style(style("{wide_bar} {bytes} of {total_bytes}, {eta} left")?);
        logs::open(self.progress.wrap_read(file))
    }

    fn read(&mut self, path: &Path) -> io::Result<()> {
        self.progress.finish_and_clear();
        let (mut input, mut text, mut line) = (self.open(path)?, Vec::new(), 0);
        while logs::read_line(&mut input, &mut text)? {
            line += 1;
            let reason = match self.parser.parse(&text) {
                Ok(Line::Request(sample))
                    if self.needs_host && sample.request.gaps.first(|| &[Gap::Host]).is_some() =>
                {
                    "it names no host, and the file has several domains; choose one with --host"
                }
                Ok(Line::Request(sample)) => {
                    self.sorter.add(sample, text.len());
                    self.drain(false);
                    continue;
                }
                Ok(Line::Unjudged(action)) => {
                    self.new.count(action);
                    continue;
                }
                Ok(Line::Other) => continue,
                Err(flaw) => flaw,
            };
            self.report.skipped += 1;
            self.report.first_skipped.get_or_insert_with(|| {
                let text = String::from_utf8_lossy(text[..text.len().min(300)].trim_ascii()).into_owned();
                Skipped { file: path.display().to_string(), line, reason, text }
            });
        }
        Ok(())
    }

    fn drain(&mut self, has_ended: bool) {
        while let Some(sample) = self.sorter.take(has_ended) {
            self.judge(&sample);
        }
    }

    fn judge(&mut self, sample: &Sample) {
        let (report, time) = (&mut self.report, sample.request.time);
        report.out_of_order += u64::from(report.to.is_some_and(|latest| latest.since(time).as_secs() > 60));
        (report.from, report.to) = (Some(report.from.map_or(time, |from| from.min(time))), report.to.max(Some(time)));
        let new = self.new.judge(sample);
        let old = self.old.as_mut().map(|old| old.judge(sample)).filter(|old| old.action != new.action);
        let Some((old, difference)) = old.zip(report.difference.as_mut()) else { return };
        difference.changed += 1;
        *difference.transitions.entry(format!("{} -> {}", old.action, new.action)).or_default() += 1;
        let change = Change::new(sample.into(), old, new);
        if !self.options.json {
            self.progress.suspend(|| change.show());
        } else if difference.changes.len() < MOST_CHANGES {
            difference.changes.push(change);
        }
    }

    fn finish(mut self) -> Report {
        self.drain(true);
        self.progress.finish_and_clear();
        let (rules, actions) = (self.new.rules(), self.new.actions);
        Report { requests: actions.values().sum(), actions, uncertain: self.new.uncertain, rules, ..self.report }
    }
}
