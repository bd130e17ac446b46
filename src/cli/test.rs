//! `celwall test` runs the tests in a configuration.

use clap::Args;

use super::offline::RuleFile;
use super::style::Style::{Bad, Dim, Good, Plain, Warning};
use super::style::print_json;
use super::{Failed, pluralise, print};
use crate::workbench::simulation::test::{self, Failure};

/// The arguments of `celwall test`.
#[derive(Args)]
pub struct Test {
    #[command(flatten)]
    file: RuleFile,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

impl Test {
    pub(super) fn execute(self) -> Result<(), Failed> {
        let config = self.file.load()?;
        if config.tests.is_empty() {
            return Err(format!("{} has no `tests:`", self.file.file.display()).into());
        }
        let report = test::run(&config);
        if self.json {
            print_json(&report);
        } else {
            for outcome in &report.tests {
                let mark = if outcome.passed { Good.paint("ok  ") } else { Bad.paint("FAIL") };
                print(format_args!("{mark}  {}", Plain.paint(&outcome.name)));
                outcome.failure.iter().for_each(show);
            }
            if !report.unmatched_rules.is_empty() {
                print(format_args!("\n{}", Warning.paint("These rules did not match in any test:")));
                report.unmatched_rules.iter().for_each(|name| print(format_args!("      {}", Plain.paint(name))));
            }
            let summary = format!(
                "{}: {} passed, {} failed",
                pluralise(report.tests.len(), "test"),
                report.passed,
                report.failed
            );
            print(format_args!("\n{}", if report.failed == 0 { Good } else { Bad }.paint(summary)));
        }
        if report.failed == 0 { Ok(()) } else { Err(Failed) }
    }
}

fn show(failure: &Failure) {
    let Failure { file, line, step, repeat, request, expected, got } = failure;
    let repeat = if *repeat > 1 { format!(", repeat {repeat}") } else { String::new() };
    print(format_args!("      {}", Dim.paint(format_args!("{file}:{line}, step {step}{repeat}: {request}"))));
    print(format_args!("      expected  {}\n      got       {}", Plain.paint(expected), Plain.paint(got)));
}
