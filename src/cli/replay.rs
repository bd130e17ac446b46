//! `celwall replay` runs access logs through the rules, and reports what they would do.

mod floods;
mod reader;
mod report;

use std::path::PathBuf;
use std::sync::mpsc;
use std::thread;

use clap::Args;
use indicatif::ProgressBar;

use super::Failed;
use super::offline::{RuleFile, simulators};
use super::style::print_json;
use crate::facts::sample::Sample;
use crate::state::State;
use crate::util::time::Timestamp;
use crate::workbench::logs::{Line, Parser};
use crate::workbench::simulation::replay;
use reader::LogReader;
use report::{Change, Difference, Report, Skipped};

/// The JSON report lists this many changed requests, and counts them all.
const MAX_CHANGES: usize = 10_000;

/// The arguments of `celwall replay`.
#[derive(Args)]
#[command(after_help = "Examples:
  celwall replay celwall.yaml /var/log/nginx/access.log
  celwall replay new.yaml access.log.gz --against celwall.yaml")]
pub struct Replay {
    #[command(flatten)]
    file: RuleFile,
    /// The access logs, plain or gzipped, in any order; `-` reads standard input
    #[arg(value_name = "LOG", default_value = "-")]
    logs: Vec<PathBuf>,
    /// Compare with this older configuration file, and show only the requests whose verdict changes
    #[arg(long, value_name = "OLD")]
    against: Option<PathBuf>,
    /// The host name to assume for log lines that do not record one
    #[arg(long)]
    host: Option<String>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

/// A replay in progress. `old` runs the rules of `--against`, if that was given.
struct ReplayRun<'a> {
    json: bool,
    new: replay::Replay<'a>,
    old: Option<replay::Replay<'a>>,
    report: Report,
    progress: &'a ProgressBar,
}

impl Replay {
    pub(super) fn execute(self) -> Result<(), Failed> {
        let config = self.file.load_with_data_dir()?;
        let old_file =
            self.against.clone().map(|file| RuleFile { file, data_dir: Some(config.settings.data_dir.clone()) });
        let old_config = old_file.map(|file| file.load()).transpose()?;
        let (new_simulators, old_simulators) = (simulators(&config)?, old_config.as_ref().map(simulators).transpose()?);
        let [new_state, old_state] = [(); 2].map(|()| State::new(config.settings.limits.state_memory, Timestamp(0)));
        let (progress, (batches, lines)) = (&reader::progress_bar(&self.logs), mpsc::sync_channel(4));
        let (recycle, recycled) = mpsc::sync_channel(8);
        let reader = LogReader {
            parser: Parser::new(&config.settings.client_ip, self.host.as_deref()),
            needs_host: [&config].into_iter().chain(&old_config).any(|config| config.domains.len() > 1),
            progress,
            batches,
            recycled,
        };
        let mut run = ReplayRun {
            json: self.json,
            new: replay::Replay::new(&config, &new_simulators, &new_state),
            old: old_config
                .as_ref()
                .zip(old_simulators.as_deref())
                .map(|(config, simulators)| replay::Replay::new(config, simulators, &old_state)),
            report: Report { difference: self.against.as_ref().map(|_| Difference::default()), ..Report::default() },
            progress,
        };
        let summary = thread::scope(|scope| {
            let reading = scope.spawn(|| reader.read_all(&self.logs));
            for mut batch in lines {
                for line in &mut batch {
                    match line {
                        Line::Request(sample) => run.evaluate(sample),
                        Line::NotEvaluated(action) => run.new.count(action),
                        Line::Other => {}
                    }
                }
                let _ = recycle.try_send(batch);
            }
            reading.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        progress.finish_and_clear();
        let report = Report { skipped: summary.skipped, first_skipped: summary.first_skipped, ..run.finish() };
        if report.requests == 0 {
            let first = report.first_skipped.map(|Skipped { file, line, reason, text }| {
                format!("; {file}:{line} was skipped because {reason}: {text}")
            });
            return Err(summary
                .error
                .unwrap_or(format!("the log has no line that can be replayed{}", first.unwrap_or_default()))
                .into());
        }
        // A truncated log, such as one that is still being compressed, is reported up to where it ends.
        if self.json {
            print_json(&report)
        } else {
            report.show()
        }
        summary.error.map_or(Ok(()), |error| Err(error.into()))
    }
}

impl ReplayRun<'_> {
    fn evaluate(&mut self, sample: &mut Sample) {
        let (report, time) = (&mut self.report, sample.request.time);
        report.out_of_order += u64::from(report.to.is_some_and(|latest| latest.since(time).as_secs() > 60));
        (report.from, report.to) = (Some(report.from.map_or(time, |from| from.min(time))), report.to.max(Some(time)));
        let new = self.new.evaluate(sample);
        let old = self.old.as_mut().map(|old| old.evaluate(sample));
        report.uncertain += u64::from(new.is_uncertain || old.is_some_and(|old| old.is_uncertain));
        let old = old.filter(|old| old.action != new.action);
        let Some((old, difference)) = old.zip(report.difference.as_mut()) else { return };
        difference.changed += 1;
        *difference.transitions.entry(format!("{} -> {}", old.action, new.action)).or_default() += 1;
        let change = Change::new((&*sample).into(), old, new);
        if !self.json {
            self.progress.suspend(|| change.show());
        } else if difference.changes.len() < MAX_CHANGES {
            difference.changes.push(change);
        }
    }

    fn finish(mut self) -> Report {
        if let Some((difference, old)) = self.report.difference.as_mut().zip(self.old) {
            difference.old_undecided = old.rules().into_iter().filter(|rule| rule.undecided > 0).collect();
        }
        let (rules, actions) = (self.new.rules(), self.new.actions);
        let mut ddos: Vec<_> = self.new.floods.into_iter().flatten().collect();
        ddos.iter_mut().for_each(|report| report.settle_peaks(Timestamp(u64::MAX)));
        Report { ddos, requests: actions.values().sum(), actions, rules, ..self.report }
    }
}
